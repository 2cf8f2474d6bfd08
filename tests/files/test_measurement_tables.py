"""Tables of measurements as laboratories save them, as files and as frames."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from distnet import DistnetError
from distnet._answers.calibration.measurements import measurements_of
from distnet._files.measurements import read_measurements
from distnet._files.parameter_file import read_parameter_file
from distnet._problem.given import as_inputs
from distnet._problem.outputs import Axis, Outputs

INPUTS = as_inputs({"dose": (0, 100), "rate": (0, 1)})
CURVE = Outputs(["conc", "peak"], {"conc": (Axis(5, "time", np.arange(5.0)),)})
DAYS = np.arange("2021-01-01", "2022-01-01", dtype="datetime64[D]")
PETAB = "observableId,simulationConditionId,time,measurement"


@pytest.fixture(params=["file", "frame"])
def read(request, write):
    """Read the text of a CSV file, either as a file or through pandas."""

    def read(text, noise=None, layout=CURVE, failure_value=None):
        if request.param == "file":
            data, _ = read_measurements(write(text, "data.csv"), INPUTS, layout)
        else:
            data = pd.read_csv(io.StringIO(text))
        return measurements_of(INPUTS, layout, data, noise, None, False, failure_value)

    return read


def times_of(measurements):
    return measurements.series[0].places.positions[:, 0].tolist()


def test_limits_and_gaps__are_read(read):
    measured = read("time,conc\n0,>90\n1,40\n2,-\n2.5,-999\n3,≤ 5\n4,<2.5\n", failure_value=-999)
    assert times_of(measured) == [0, 1, 3, 4]
    assert measured.values.tolist() == [90, 40, 5, 2.5]
    assert measured.sides.tolist() == [1, 0, -1, -1]


def test_limit_in_the_first_row__is_no_unit(write):
    data, notes = read_measurements(write("peak\n<0,5\n0,7\n0,8\n"), INPUTS, CURVE)
    assert (data["peak"].tolist(), notes) == (["<0.5", 0.7, 0.8], [])


@pytest.mark.parametrize("heading", ["conc_sd", "Conc SD", "sd", "SD(conc)", "conc_sem", "sigma_conc", "std (mg/L)"])
def test_column_of_deviations__is_the_noise(read, heading):
    measured = read(f"time,conc,{heading}\n0,90,2\n1,,\n2,7,0.5\n3,<5,\n")
    assert (measured.noise.tolist(), measured.notes) == ([2, 0.5, 0.5], [])


@pytest.mark.parametrize(
    ("heading", "sign"), [("conc_sd", "%"), ("conc_sd (%)", ""), ("CV%", ""), ("conc_rsd [%]", "")]
)
def test_column_of_percentages__is_relative_noise(read, heading, sign):
    measured = read(f"time,conc,{heading}\n0,90,2{sign}\n1,40,5{sign}\n")
    assert (measured.noise.tolist(), measured.relative.tolist()) == ([0, 0], [0.02, 0.05])


def test_deviation_beside_a_column_for_each_cell__is_by_row(write):
    data, _ = read_measurements(write("conc[time=0.0],conc[time=1.0],sd\n90,40,1\n92,41,2\n"), INPUTS, CURVE)
    assert measurements_of(INPUTS, CURVE, data, None, None, False).noise.tolist() == [1, 1, 2, 2]


def test_noise_argument__overrules_a_column_with_a_note(read):
    text = "time,conc,conc_sd,peak\n0,90,2,91\n1,40,1,91\n"
    assert read(text, {"peak": 3}).noise.tolist() == [2, 1, 3]
    assert read(text, 3).noise.tolist() == [3, 3, 3]
    assert "not used, since noise is given" in read(text, 3).notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "time,replicate,conc\n0,1,90\n1,1,40\n0,2,92\n1,2,<41\n",
        "time,conc_1,conc_2\n0,90,92\n1,40,<41\n",
        "time,conc,conc.1\n0,90,92\n1,40,<41\n",
        "Time,Conc rep 1,Conc rep 2,Conc rep 3\n0,90,92,\n1,40,<41,\n",
    ],
)
def test_replicates__are_repeats(read, text):
    measured = read(text, 1)
    assert measured.key() == read("time,conc\n0,90\n1,40\n0,92\n1,<41\n", 1).key()
    assert measured.notes == []


def test_mean_beside_its_replicates__does_not_count_again(read):
    measured = read("time,conc_1,conc_2,conc_mean\n0,90,92,91\n1,40,41,40.5\n")
    assert measured.values.tolist() == [90, 40, 92, 41]
    assert "'conc_mean'" in measured.notes[0]


def test_unused_columns_and_units__are_noted(read):
    measured = read("id,time (h),conc,pH,date\n1,0,90,7.1,1 May\n2,3,40,7.2,2 May\n")
    assert times_of(measured) == [0, 3]
    assert "'pH', 'date'" in measured.notes[0]
    assert "'time (h)'" in measured.notes[1]


@pytest.mark.parametrize(
    "dates",
    [
        ("04.03.2021", "05.03.2021"),
        ("4.3.21 0:00", "5.3.21 0:00"),
        ("4 Mar 2021", "5-Mar-2021"),
        ("2021/03/04", "2021/03/05"),
        ("04/03/2021", "25/03/2021"),
        ("3/4/2021 12:00 AM", "3/25/2021 12:00 AM"),
    ],
)
def test_unambiguous_dates__are_read(read, dates):
    layout = Outputs(["conc"], {"conc": (Axis(365, "date", DAYS),)})
    measured = read("date,conc\n{},1\n{},2\n".format(*dates), 1, layout)
    assert DAYS[measured.series[0].places.cells[0, 0]] == np.datetime64("2021-03-04")


def test_ambiguous_dates__are_settled_by_the_axis_or_refused(read):
    text = "date,conc\n01/03/2021,1\n04/03/2021,2\n"
    march = Outputs(["conc"], {"conc": (Axis(31, "date", DAYS[59:90]),)})
    assert read(text, 1, march).series[0].places.cells[:, 0].tolist() == [0, 3]
    with pytest.raises(DistnetError, match="'01/03/2021' could be 2021-03-01 or 2021-01-03"):
        read(text, 1, Outputs(["conc"], {"conc": (Axis(365, "date", DAYS),)}))
    with pytest.raises(DistnetError, match=r"'32\.03\.2021' cannot be read"):
        read("date,conc\n01.03.2021,1\n32.03.2021,2\n", 1, march)


def test_petab_measurements__are_a_table_of_experiments(read):
    rows = "conc,low,0,9,10,0.5\nconc,high,2,40,80,2\npeak,high,inf,81,80,sigma_peak\n"
    measured = read(f"{PETAB},dose,noiseParameters\n{rows}")
    assert (times_of(measured), measured.values.tolist()) == ([0, 2], [9, 40, 81])
    assert measured.settings[measured.experiments, 0].tolist() == [10, 80, 80]
    np.testing.assert_array_equal(measured.noise, [0.5, 2, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,conc\n0,90\n1,<LOD\n", "LOD.*as in '<5'"),
        ("time,conc\n0,90\n1,n.d.\n", r"n\.d\..*as in '<5'"),
        ("time,conc,dosse\n0,90,5\n", "Did you mean 'dose'"),
        ("hours,conc\n4,1\n3,2\n2,3\n1,4\n0,5\n", "If it holds the steps of 'conc', name it 'time'"),
        ("time,conc_10,conc_20\n0,9,19\n", "conc_10"),
        ("time,conc,peak,sd\n0,90,91,1\n", "whose noise the column 'sd' holds"),
        ("time,conc,conc_sd,conc_se\n0,90,2,1\n", "both give the noise"),
        ("time,conc,conc_sd\n0,90,2\n1,40,\n", "above 0.*the value 40"),
        (f"{PETAB}\nconc,a,0,9\nconc,b,0,20\n", "conditions 'a' and 'b'.*Join the condition table"),
        (f"{PETAB}\nobs_conc,a,0,9\n", "observable 'obs_conc'.*Did you mean 'conc'"),
        (f"{PETAB}\nconc,a,inf,9\n", "steady state"),
        (f"{PETAB}\npeak,a,0,9\npeak,a,1,8\n", "several times"),
        (f"{PETAB},observableParameters\nconc,a,0,9,scale\n", "observableParameters, such as 'scale'"),
        (f"{PETAB},noiseParameters\nconc,a,0,9,0.1;0.2\n", "noiseFormula is not read"),
    ],
)
def test_unclear_tables__are_refused(read, text, message):
    with pytest.raises(DistnetError, match=message):
        read(text)


def petab_parameters(*rows):
    header = "parameterId,parameterName,parameterScale,lowerBound,upperBound,nominalValue,estimate"
    return "\n".join([f"{header},objectivePriorType,objectivePriorParameters", *rows]).replace(",", "\t")


@pytest.mark.parametrize(
    ("row", "upper_quartile"),
    [
        ("log10,1E-02,100,0.4,1,,", 10),
        ("lin,0,8,,1,,", 6),
        ("log10,,,2,0,,", 2),
        ("log10,1,100,,1,uniform,0;9", 7),
        ("log10,1e-9,1e9,,1,parameterScaleUniform,0;4", 1000),
        ("log10,1e-9,1e9,,1,parameterScaleNormal,1;0.5", 10 ** stats.norm(1, 0.5).ppf(0.75)),
        ("lin,3,inf,,1,normal,3;2", stats.norm(3, 2).ppf(0.875)),
        ("lin,0,inf,,1,logLaplace,1;0.1", np.exp(stats.laplace(1, 0.1).ppf(0.75))),
    ],
)
def test_petab_parameters__have_their_priors(write, row, upper_quartile):
    path = write(petab_parameters(f"k,rate constant,{row}", "share,,lin,0,1,0.5,1,,"))
    for given in (read_parameter_file(path), pd.read_csv(path, sep="\t", index_col="parameterId")):
        inputs = as_inputs(given)
        assert list(inputs.names) == ["k", "share"]
        assert inputs.marginals[0].quantile(np.array([0.75])) == pytest.approx(upper_quartile)


def test_petab_2_parameters__are_read(write):
    header = "parameterId\tlowerBound\tupperBound\tnominalValue\testimate\tpriorDistribution\tpriorParameters\n"
    inputs = as_inputs(read_parameter_file(write(f"{header}k\t1\t100\t\ttrue\tlog-uniform\t1;100\nv\t\t\t2\tfalse\n")))
    assert inputs.from_unit(np.full((1, 2), 0.5))[0] == pytest.approx([10, 2])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("lin,0,1,,0,,", "needs its nominalValue"),
        ("lin,0,1,,0.5,,", "estimate must be 1 or 0"),
        ("sqrt,0,1,,1,,", "lin, log or log10"),
        ("lin,0,inf,,1,,", "finite lowerBound and upperBound"),
        ("log10,0,1,,1,,", "log"),
        ("lin,0,1,,1,cauchy,0;1", "'cauchy' is not read"),
        ("lin,0,1,,1,normal,1", "two numbers"),
    ],
)
def test_bad_petab_parameters__are_refused(write, row, message):
    with pytest.raises(DistnetError, match=f"line 2: .*{message}"):
        read_parameter_file(write(petab_parameters(f"k,,{row}")))
