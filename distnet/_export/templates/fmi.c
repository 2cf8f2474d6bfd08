/* FMI 2.0 for co-simulation and model exchange. The outputs follow the inputs at once, so there is no state.
   Value references are the inputs from 0, and then the outputs.

   The functions' names start with the model's identifier, so that several units link into one program.
   To build a shared library, which has the plain names, define FMI2_OVERRIDE_FUNCTION_PREFIX. */
#if !defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX)
#define FMI2_FUNCTION_PREFIX @PREFIX@
#endif

#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "STEM.h"

/* The importing tool supplies the standard's headers, and they have the last word on the functions' names. */
#if defined(__has_include) && !defined(WITHOUT_FMI2_HEADERS)
#if !__has_include("fmi2Functions.h")
#define WITHOUT_FMI2_HEADERS
#endif
#endif
#ifndef WITHOUT_FMI2_HEADERS
#include "fmi2Functions.h"
#define FMI(name) name
#else /* what this file needs of them */
#ifdef FMI2_OVERRIDE_FUNCTION_PREFIX
#define FMI(name) name
#else
#define JOIN(a, b) a##b
#define EXPAND(a, b) JOIN(a, b)
#define FMI(name) EXPAND(FMI2_FUNCTION_PREFIX, name)
#endif
#ifdef _WIN32
#define FMI2_Export __declspec(dllexport)
#else
#define FMI2_Export __attribute__((visibility("default")))
#endif
typedef void *fmi2Component, *fmi2ComponentEnvironment, *fmi2FMUstate;
typedef unsigned fmi2ValueReference;
typedef double fmi2Real;
typedef int fmi2Integer, fmi2Boolean;
typedef const char *fmi2String;
typedef char fmi2Byte;
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef enum { fmi2DoStepStatus } fmi2StatusKind;
typedef void (*fmi2CallbackLogger)(fmi2ComponentEnvironment, fmi2String, fmi2Status, fmi2String, fmi2String, ...);
typedef struct {
    fmi2CallbackLogger logger;
    void *(*allocateMemory)(size_t, size_t);
    void (*freeMemory)(void *);
    void (*stepFinished)(fmi2ComponentEnvironment, fmi2Status);
    fmi2ComponentEnvironment componentEnvironment;
} fmi2CallbackFunctions;
typedef struct {
    fmi2Boolean flags[5];
    fmi2Real nextEventTime;
} fmi2EventInfo;
#endif

#ifdef __GNUC__ /* the standard fixes the arguments */
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif
#define FUNCTION(name) FMI2_Export fmi2Status FMI(name)

typedef struct {
    double x[STEM_INPUTS], y[STEM_OUTPUTS];
    int is_current, is_model_exchange, logs_discards;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char name[256];
} Unit;

static const double start[STEM_INPUTS] = {@START@};

/* Logs an error always, and a discarded step only in debug mode. */
static fmi2Status report(Unit *unit, fmi2Status status, const char *format, const char *what) {
    const char *category = status == fmi2Discard ? "logStatusDiscard" : "logStatusError";
    if (unit->logger && (status != fmi2Discard || unit->logs_discards))
        unit->logger(unit->environment, unit->name, status, category, format, what);
    return status;
}

static fmi2Status lacks(Unit *unit, const char *what) { return report(unit, fmi2Error, "This unit has no %s.", what); }

/* Works out the outputs, or returns `refusal` for a point outside the domain. */
static fmi2Status update(Unit *unit, fmi2Status refusal) {
    const int outside = unit->is_current ? 0 : STEM(unit->x, unit->y);
    unit->is_current = !outside;
    if (!outside) return fmi2OK;
    return report(unit, refusal, "The input %s is outside its domain.", STEM_input_names[outside - 1]);
}

static fmi2Status set(Unit *unit, fmi2ValueReference reference, double value) {
    if (reference >= STEM_INPUTS) return lacks(unit, "such input");
    unit->x[reference] = value;
    unit->is_current = 0;
    return fmi2OK;
}

static fmi2Status set_all(Unit *unit, const void *inputs) {
    memcpy(unit->x, inputs, sizeof start);
    unit->is_current = 0;
    return fmi2OK;
}

FMI2_Export const char *FMI(fmi2GetTypesPlatform)(void) { return "default"; }
FMI2_Export const char *FMI(fmi2GetVersion)(void) { return "2.0"; }

FMI2_Export fmi2Component FMI(fmi2Instantiate)(fmi2String name, fmi2Type kind, fmi2String guid, fmi2String resources,
                                               const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                                               fmi2Boolean logging) {
    Unit *unit = calloc(1, sizeof *unit);
    if (!unit) return NULL;
    snprintf(unit->name, sizeof unit->name, "%s", name ? name : "");
    unit->is_model_exchange = kind == fmi2ModelExchange;
    unit->logs_discards = logging;
    unit->logger = callbacks ? callbacks->logger : NULL;
    unit->environment = callbacks ? callbacks->componentEnvironment : NULL;
    if (!guid || strcmp(guid, "@GUID@")) {
        report(unit, fmi2Error, "%s", "The model description belongs to another unit.");
        free(unit);
        return NULL;
    }
    set_all(unit, start);
    return unit;
}

FMI2_Export void FMI(fmi2FreeInstance)(fmi2Component component) { free(component); }

FUNCTION(fmi2Reset)(fmi2Component component) { return set_all(component, start); }

FUNCTION(fmi2SetDebugLogging)(fmi2Component component, fmi2Boolean on, size_t count, const fmi2String categories[]) {
    Unit *unit = component;
    int is_meant = count == 0;
    for (size_t n = 0; n < count; n++) is_meant |= !strcmp(categories[n], "logStatusDiscard");
    if (is_meant) unit->logs_discards = on;
    return fmi2OK;
}

/* In model exchange, a point outside the domain may be a solver's trial, which it can repeat with a shorter step. */
FUNCTION(fmi2GetReal)(fmi2Component component, const fmi2ValueReference references[], size_t count, fmi2Real values[]) {
    Unit *unit = component;
    const fmi2Status refusal = unit->is_model_exchange ? fmi2Discard : fmi2Error;
    for (size_t n = 0; n < count; n++) {
        const fmi2ValueReference at = references[n];
        if (at >= STEM_INPUTS + STEM_OUTPUTS) return lacks(unit, "such variable");
        if (at >= STEM_INPUTS && update(unit, refusal) != fmi2OK) return refusal;
        values[n] = at < STEM_INPUTS ? unit->x[at] : unit->y[at - STEM_INPUTS];
    }
    return fmi2OK;
}

FUNCTION(fmi2SetReal)(fmi2Component component, const fmi2ValueReference references[], size_t count,
                      const fmi2Real values[]) {
    for (size_t n = 0; n < count; n++)
        if (set(component, references[n], values[n]) != fmi2OK) return fmi2Error;
    return fmi2OK;
}

FUNCTION(fmi2GetInteger)(fmi2Component component, const fmi2ValueReference references[], size_t count,
                         fmi2Integer values[]) {
    Unit *unit = component;
    for (size_t n = 0; n < count; n++) {
        if (references[n] >= STEM_INPUTS) return lacks(unit, "such variable");
        values[n] = (fmi2Integer)unit->x[references[n]];
    }
    return fmi2OK;
}

FUNCTION(fmi2SetInteger)(fmi2Component component, const fmi2ValueReference references[], size_t count,
                         const fmi2Integer values[]) {
    for (size_t n = 0; n < count; n++)
        if (set(component, references[n], values[n]) != fmi2OK) return fmi2Error;
    return fmi2OK;
}

FUNCTION(fmi2GetDirectionalDerivative)(fmi2Component component, const fmi2ValueReference outputs[], size_t output_count,
                                       const fmi2ValueReference inputs[], size_t input_count, const fmi2Real seeds[],
                                       fmi2Real slopes[]) {
    Unit *unit = component;
#if @SMOOTH@
    double *gradient = malloc(sizeof(double) * STEM_INPUTS * STEM_OUTPUTS);
    fmi2Status status = gradient ? update(unit, fmi2Error) : lacks(unit, "memory left");
    if (status == fmi2OK) STEM_gradient(unit->x, gradient);
    for (size_t i = 0; status == fmi2OK && i < output_count; i++) {
        const size_t row = outputs[i] - STEM_INPUTS;
        slopes[i] = 0;
        for (size_t j = 0; status == fmi2OK && j < input_count; j++) {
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

/* A saved state is the inputs. One that the caller passes again is reused. */
static fmi2Status keep(Unit *unit, const void *inputs, fmi2FMUstate *state) {
    if (!*state) *state = malloc(sizeof start);
    if (!*state) return lacks(unit, "memory left");
    memcpy(*state, inputs, sizeof start);
    return fmi2OK;
}

FUNCTION(fmi2GetFMUstate)(fmi2Component component, fmi2FMUstate *state) {
    Unit *unit = component;
    return state ? keep(unit, unit->x, state) : lacks(unit, "place for the state");
}

FUNCTION(fmi2SetFMUstate)(fmi2Component component, fmi2FMUstate state) {
    return state ? set_all(component, state) : lacks(component, "such state");
}

FUNCTION(fmi2FreeFMUstate)(fmi2Component component, fmi2FMUstate *state) {
    if (!state) return fmi2OK;
    free(*state);
    *state = NULL;
    return fmi2OK;
}

FUNCTION(fmi2SerializedFMUstateSize)(fmi2Component component, fmi2FMUstate state, size_t *size) {
    *size = sizeof start;
    return fmi2OK;
}

FUNCTION(fmi2SerializeFMUstate)(fmi2Component component, fmi2FMUstate state, fmi2Byte bytes[], size_t size) {
    if (!state || size < sizeof start) return lacks(component, "state of that size");
    memcpy(bytes, state, sizeof start);
    return fmi2OK;
}

FUNCTION(fmi2DeSerializeFMUstate)(fmi2Component component, const fmi2Byte bytes[], size_t size, fmi2FMUstate *state) {
    if (!state || size < sizeof start) return lacks(component, "state of that size");
    return keep(component, bytes, state);
}

FUNCTION(fmi2NewDiscreteStates)(fmi2Component component, fmi2EventInfo *info) {
    memset(info, 0, sizeof *info);
    return fmi2OK;
}

FUNCTION(fmi2CompletedIntegratorStep)(fmi2Component component, fmi2Boolean is_final, fmi2Boolean *has_event,
                                      fmi2Boolean *stop) {
    *has_event = *stop = 0;
    return fmi2OK;
}

/* The inputs hold over a whole step, so a shorter one would not help. */
FUNCTION(fmi2DoStep)(fmi2Component component, fmi2Real time, fmi2Real step, fmi2Boolean is_final) {
    return update(component, fmi2Error);
}

#define IDLE(name, ...) FUNCTION(name)(__VA_ARGS__) { return fmi2OK; }
IDLE(fmi2SetupExperiment, fmi2Component component, fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real from,
     fmi2Boolean has_end, fmi2Real end)
IDLE(fmi2EnterInitializationMode, fmi2Component component)
IDLE(fmi2ExitInitializationMode, fmi2Component component)
IDLE(fmi2Terminate, fmi2Component component)
IDLE(fmi2EnterEventMode, fmi2Component component)
IDLE(fmi2EnterContinuousTimeMode, fmi2Component component)
IDLE(fmi2SetTime, fmi2Component component, fmi2Real time)

#define EMPTY(name, ...) \
    FUNCTION(name)(fmi2Component component, __VA_ARGS__) { return count ? lacks(component, "such variable") : fmi2OK; }
EMPTY(fmi2GetBoolean, const fmi2ValueReference at[], size_t count, fmi2Boolean values[])
EMPTY(fmi2SetBoolean, const fmi2ValueReference at[], size_t count, const fmi2Boolean values[])
EMPTY(fmi2GetString, const fmi2ValueReference at[], size_t count, fmi2String values[])
EMPTY(fmi2SetString, const fmi2ValueReference at[], size_t count, const fmi2String values[])
EMPTY(fmi2SetContinuousStates, const fmi2Real values[], size_t count)
EMPTY(fmi2GetContinuousStates, fmi2Real values[], size_t count)
EMPTY(fmi2GetNominalsOfContinuousStates, fmi2Real values[], size_t count)
EMPTY(fmi2GetDerivatives, fmi2Real values[], size_t count)
EMPTY(fmi2GetEventIndicators, fmi2Real values[], size_t count)
EMPTY(fmi2SetRealInputDerivatives, const fmi2ValueReference at[], size_t count, const fmi2Integer orders[],
      const fmi2Real values[])
EMPTY(fmi2GetRealOutputDerivatives, const fmi2ValueReference at[], size_t count, const fmi2Integer orders[],
      fmi2Real values[])

#define UNKNOWN(name, ...) FUNCTION(name)(__VA_ARGS__) { return fmi2Discard; }
UNKNOWN(fmi2CancelStep, fmi2Component component)
UNKNOWN(fmi2GetStatus, fmi2Component component, fmi2StatusKind kind, fmi2Status *value)
UNKNOWN(fmi2GetRealStatus, fmi2Component component, fmi2StatusKind kind, fmi2Real *value)
UNKNOWN(fmi2GetIntegerStatus, fmi2Component component, fmi2StatusKind kind, fmi2Integer *value)
UNKNOWN(fmi2GetBooleanStatus, fmi2Component component, fmi2StatusKind kind, fmi2Boolean *value)
UNKNOWN(fmi2GetStringStatus, fmi2Component component, fmi2StatusKind kind, fmi2String *value)
