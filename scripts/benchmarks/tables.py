"""`Regressor` against a Gaussian process and ridge regression, on public tables that ship in packages."""

import warnings

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import distnet
from scripts.benchmarks.common import header, row, run_parts
from scripts.benchmarks.few_runs import pool_of

_MOST_ROWS = 400
# The package, the table, the output, and the columns that are left out.
TUNING = [
    ("sklearn", "diabetes", "target", ""),
    ("sklearn", "wine", "alcohol", ""),
    ("plotnine", "mpg", "hwy", "model cty"),
    ("plotnine", "mtcars", "mpg", "name"),
    ("statsmodels", "stackloss", "STACKLOSS", ""),
    ("statsmodels", "grunfeld", "invest", ""),
    ("statsmodels", "ccard", "AVGEXP", ""),
    ("statsmodels", "fair", "rate_marriage", ""),
    ("plotnine", "penguins", "body_mass_g", ""),
    ("plotnine", "diamonds", "price", ""),
    ("sklearn", "iris", "sepal width (cm)", ""),
    ("sklearn", "breast_cancer", "mean texture", "worst texture"),
    ("statsmodels", "statecrime", "violent", ""),
    ("statsmodels", "anes96", "PID", ""),
    ("statsmodels", "scotland", "YES", ""),
    ("statsmodels", "star98", "NABOVE", "NBELOW"),
    ("plotnine", "economics", "uempmed", "date"),
    ("statsmodels", "modechoice", "invc", "individual"),
    ("statsmodels", "macrodata", "unemp", ""),
    ("plotnine", "midwest", "percbelowpoverty", "PID county percchildbelowpovert percadultpoverty percelderlypoverty"),
]
REPORTING = [
    ("plotnine", "txhousing", "sales", "volume date"),
    ("sklearn", "linnerud", "Waist", ""),
    ("statsmodels", "randhie", "disea", ""),
    ("statsmodels", "copper", "WORLDCONSUMPTION", ""),
    ("statsmodels", "spector", "GPA", ""),
    ("plotnine", "seals", "delta_long", "delta_lat"),
    ("statsmodels", "committee", "BILLS104", ""),
    ("plotnine", "faithful", "waiting", ""),
    ("statsmodels", "elnino", "DEC", ""),
    ("statsmodels", "danish_data", "ibo", ""),
]


def _table(package, name, output, dropped):
    if package == "sklearn":
        frame = getattr(datasets, f"load_{name}")(as_frame=True).frame
    elif package == "plotnine":
        frame = getattr(__import__("plotnine.data").data, name)
    else:
        frame = getattr(__import__("statsmodels.datasets").datasets, name).load_pandas().data
    frame = frame.drop(columns=[dropped] if dropped in frame else dropped.split()).dropna()
    frame = frame.sample(min(len(frame), _MOST_ROWS), random_state=0)
    return frame.drop(columns=output), frame[output].to_numpy(float)


def _encoder():
    words = (OneHotEncoder(handle_unknown="ignore", sparse_output=False), make_column_selector(dtype_exclude="number"))
    return make_column_transformer(words, remainder=StandardScaler())


def _process(x, y):
    """A Matérn kernel with noise, with one length and with one for each column."""
    encoder = _encoder().fit(x)
    points = encoder.transform(x)
    for length in (3.0, np.full(points.shape[1], 3.0)):
        kernel = kernels.ConstantKernel() * kernels.Matern(length, (1e-2, 1e3), 2.5) + kernels.WhiteKernel(0.1)
        yield make_pipeline(encoder, GaussianProcessRegressor(kernel, normalize_y=True).fit(points, y))


def _squares(table, fold):
    warnings.simplefilter("ignore")
    x, y = _table(*table)
    train, test = list(KFold(5, shuffle=True, random_state=0).split(x))[fold]
    known = x.iloc[train], y[train]
    ridge = make_pipeline(_encoder(), RidgeCV(np.logspace(-4, 4, 33)))
    models = distnet.Regressor().fit(*known), *_process(*known), ridge.fit(*known)
    values, deviations = models[0].predict(x.iloc[test], return_std=True)
    misses = [((each.predict(x.iloc[test]) - y[test]) / y.std()) ** 2 for each in models]
    return pd.DataFrame([*misses, np.abs(values - y[test]) <= 1.96 * deviations]).T


def _compare(tables):
    header("table", "rows", "columns", "distnet", "Gaussian process", "ridge", "over the better (1.1)", "cover")
    with pool_of() as pool:
        for table in tables:
            *errors, cover = pd.concat(pool.map(_squares, [table] * 5, range(5))).astype(float).mean()
            own, process, ridge = np.sqrt([errors[0], min(errors[1:3]), errors[3]]).tolist()
            row(
                table[1],
                *_table(*table)[0].shape,
                own,
                process,
                ridge,
                f"{own / min(process, ridge):.2f}",
                f"{cover:.0%}",
            )


def tuning():
    _compare(TUNING)


def reporting():
    _compare(REPORTING)


if __name__ == "__main__":
    run_parts([tuning, reporting], __doc__)
