/* FMI 2.0 for co-simulation and model exchange. The outputs follow the inputs at once, so there is no state.
   Value references are the inputs from 0, and then the outputs. */
#include <math.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "STEM.h"

#define JOIN(a, b) a##b
#define EXPAND(a, b) JOIN(a, b)
#ifdef FMI2_FUNCTION_PREFIX /* for linking several units into one program */
#define FMI(name) EXPAND(FMI2_FUNCTION_PREFIX, name)
#else
#define FMI(name) name
#endif
#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif
#ifdef __GNUC__ /* the standard fixes the arguments */
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

enum { OK, WARNING, DISCARD, FAULT };
typedef void (*Logger)(void *, const char *, int, const char *, const char *, ...);
typedef struct {
    Logger logger;
    void *(*allocate)(size_t, size_t);
    void (*release)(void *);
    void (*finished)(void *, int);
    void *environment;
} Callbacks;
typedef struct {
    int again, stop, nominals_changed, states_changed, has_next_time;
    double next_time;
} EventInfo;
typedef struct {
    double x[STEM_INPUTS], y[STEM_OUTPUTS];
    int is_current;
    Logger logger;
    void *environment;
    char name[256];
} Unit;

static const double start[STEM_INPUTS] = {@START@};

static int refuse(Unit *unit, const char *format, const char *what) {
    if (unit->logger) unit->logger(unit->environment, unit->name, FAULT, "logStatusError", format, what);
    return FAULT;
}

static int lacks(Unit *unit, const char *what) { return refuse(unit, "This unit has no %s.", what); }

static int update(Unit *unit) {
    const int outside = unit->is_current ? 0 : STEM(unit->x, unit->y);
    unit->is_current = !outside;
    return outside ? refuse(unit, "The input %s is outside its domain.", STEM_input_names[outside - 1]) : OK;
}

static int set(Unit *unit, unsigned reference, double value) {
    if (reference >= STEM_INPUTS) return lacks(unit, "such input");
    unit->x[reference] = value;
    unit->is_current = 0;
    return OK;
}

EXPORT const char *FMI(fmi2GetTypesPlatform)(void) { return "default"; }
EXPORT const char *FMI(fmi2GetVersion)(void) { return "2.0"; }

EXPORT int FMI(fmi2Reset)(Unit *unit) {
    memcpy(unit->x, start, sizeof start);
    unit->is_current = 0;
    return OK;
}

EXPORT Unit *FMI(fmi2Instantiate)(const char *name, int kind, const char *guid, const char *resources,
                                  const Callbacks *callbacks, int visible, int logging) {
    Unit *unit = calloc(1, sizeof *unit);
    if (!unit) return NULL;
    strncpy(unit->name, name ? name : "", sizeof unit->name - 1);
    unit->logger = callbacks ? callbacks->logger : NULL;
    unit->environment = callbacks ? callbacks->environment : NULL;
    if (!guid || strcmp(guid, "@GUID@")) {
        refuse(unit, "%s", "The model description belongs to another unit.");
        free(unit);
        return NULL;
    }
    FMI(fmi2Reset)(unit);
    return unit;
}

EXPORT void FMI(fmi2FreeInstance)(Unit *unit) { free(unit); }

EXPORT int FMI(fmi2GetReal)(Unit *unit, const unsigned *references, size_t count, double *values) {
    for (size_t n = 0; n < count; n++) {
        const unsigned at = references[n];
        if (at >= STEM_INPUTS + STEM_OUTPUTS) return lacks(unit, "such variable");
        if (at >= STEM_INPUTS && update(unit)) return FAULT;
        values[n] = at < STEM_INPUTS ? unit->x[at] : unit->y[at - STEM_INPUTS];
    }
    return OK;
}

EXPORT int FMI(fmi2SetReal)(Unit *unit, const unsigned *references, size_t count, const double *values) {
    for (size_t n = 0; n < count; n++)
        if (set(unit, references[n], values[n])) return FAULT;
    return OK;
}

EXPORT int FMI(fmi2GetInteger)(Unit *unit, const unsigned *references, size_t count, int *values) {
    for (size_t n = 0; n < count; n++) {
        if (references[n] >= STEM_INPUTS) return lacks(unit, "such variable");
        values[n] = (int)unit->x[references[n]];
    }
    return OK;
}

EXPORT int FMI(fmi2SetInteger)(Unit *unit, const unsigned *references, size_t count, const int *values) {
    for (size_t n = 0; n < count; n++)
        if (set(unit, references[n], values[n])) return FAULT;
    return OK;
}

EXPORT int FMI(fmi2GetDirectionalDerivative)(Unit *unit, const unsigned *outputs, size_t output_count,
                                             const unsigned *inputs, size_t input_count, const double *seeds,
                                             double *slopes) {
#if @SMOOTH@
    double *gradient = malloc(sizeof(double) * STEM_INPUTS * STEM_OUTPUTS);
    int status = gradient ? update(unit) : lacks(unit, "memory left");
    if (!status) STEM_gradient(unit->x, gradient);
    for (size_t i = 0; !status && i < output_count; i++) {
        const size_t row = outputs[i] - STEM_INPUTS;
        slopes[i] = 0;
        for (size_t j = 0; !status && j < input_count; j++) {
            if (row >= STEM_OUTPUTS || inputs[j] >= STEM_INPUTS) status = lacks(unit, "such derivative");
            else slopes[i] += gradient[row * STEM_INPUTS + inputs[j]] * seeds[j];
        }
    }
    free(gradient);
    return status;
#else
    return lacks(unit, "derivatives");
#endif
}

/* A saved state is the inputs. */
static int keep(Unit *unit, const void *inputs, void **state) {
    if (!*state && !(*state = malloc(sizeof start))) return lacks(unit, "memory left");
    memcpy(*state, inputs, sizeof start);
    return OK;
}

EXPORT int FMI(fmi2GetFMUstate)(Unit *unit, void **state) { return keep(unit, unit->x, state); }

EXPORT int FMI(fmi2SetFMUstate)(Unit *unit, void *state) {
    memcpy(unit->x, state, sizeof start);
    unit->is_current = 0;
    return OK;
}

EXPORT int FMI(fmi2FreeFMUstate)(Unit *unit, void **state) {
    free(*state);
    *state = NULL;
    return OK;
}

EXPORT int FMI(fmi2SerializedFMUstateSize)(Unit *unit, void *state, size_t *size) {
    *size = sizeof start;
    return OK;
}

EXPORT int FMI(fmi2SerializeFMUstate)(Unit *unit, void *state, char *bytes, size_t size) {
    if (size < sizeof start) return lacks(unit, "state of that size");
    memcpy(bytes, state, sizeof start);
    return OK;
}

EXPORT int FMI(fmi2DeSerializeFMUstate)(Unit *unit, const char *bytes, size_t size, void **state) {
    return size < sizeof start ? lacks(unit, "state of that size") : keep(unit, bytes, state);
}

EXPORT int FMI(fmi2NewDiscreteStates)(Unit *unit, EventInfo *info) {
    memset(info, 0, sizeof *info);
    return OK;
}

EXPORT int FMI(fmi2CompletedIntegratorStep)(Unit *unit, int is_final, int *has_event, int *stop) {
    *has_event = *stop = 0;
    return OK;
}

EXPORT int FMI(fmi2DoStep)(Unit *unit, double time, double step, int is_final) { return update(unit); }

#define IDLE(name, arguments) EXPORT int FMI(name) arguments { return OK; }
IDLE(fmi2SetDebugLogging, (Unit *unit, int on, size_t count, const char *const *categories))
IDLE(fmi2SetupExperiment, (Unit *unit, int has_tolerance, double tolerance, double from, int has_end, double end))
IDLE(fmi2EnterInitializationMode, (Unit *unit))
IDLE(fmi2ExitInitializationMode, (Unit *unit))
IDLE(fmi2Terminate, (Unit *unit))
IDLE(fmi2EnterEventMode, (Unit *unit))
IDLE(fmi2EnterContinuousTimeMode, (Unit *unit))
IDLE(fmi2SetTime, (Unit *unit, double time))

#define EMPTY(name, arguments) EXPORT int FMI(name) arguments { return count ? lacks(unit, "such variable") : OK; }
EMPTY(fmi2GetBoolean, (Unit *unit, const unsigned *references, size_t count, int *values))
EMPTY(fmi2SetBoolean, (Unit *unit, const unsigned *references, size_t count, const int *values))
EMPTY(fmi2GetString, (Unit *unit, const unsigned *references, size_t count, const char **values))
EMPTY(fmi2SetString, (Unit *unit, const unsigned *references, size_t count, const char *const *values))
EMPTY(fmi2SetContinuousStates, (Unit *unit, const double *values, size_t count))
EMPTY(fmi2GetContinuousStates, (Unit *unit, double *values, size_t count))
EMPTY(fmi2GetNominalsOfContinuousStates, (Unit *unit, double *values, size_t count))
EMPTY(fmi2GetDerivatives, (Unit *unit, double *values, size_t count))
EMPTY(fmi2GetEventIndicators, (Unit *unit, double *values, size_t count))
EMPTY(fmi2SetRealInputDerivatives, (Unit *unit, const unsigned *at, size_t count, const int *orders, const double *values))
EMPTY(fmi2GetRealOutputDerivatives, (Unit *unit, const unsigned *at, size_t count, const int *orders, double *values))

#define UNKNOWN(name, arguments) EXPORT int FMI(name) arguments { return DISCARD; }
UNKNOWN(fmi2CancelStep, (Unit *unit))
UNKNOWN(fmi2GetStatus, (Unit *unit, int kind, int *value))
UNKNOWN(fmi2GetRealStatus, (Unit *unit, int kind, double *value))
UNKNOWN(fmi2GetIntegerStatus, (Unit *unit, int kind, int *value))
UNKNOWN(fmi2GetBooleanStatus, (Unit *unit, int kind, int *value))
UNKNOWN(fmi2GetStringStatus, (Unit *unit, int kind, const char **value))
