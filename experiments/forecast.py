"""Fit national prevalence up to 2010 and forecast 2011 to 2015, beside carrying the last value forward.

python experiments/forecast.py WORLD_BANK_FILE     (SH.DYN.AIDS.ZS, release 2017-02-01)
"""

import sys

import numpy as np

import hivjax as hj

if len(sys.argv) < 2:
    sys.exit(__doc__)
OUTPUT, YEARS = "prevalence_percent", np.arange(2011, 2016)
rows = {place: s for place, s in hj.read_locations(sys.argv[1]).items() if len(s) and s.value.max() >= 1}
fits, _ = hj.fit_locations(
    hj.load_model("national"), {place: {OUTPUT: s.between(last=2010)} for place, s in rows.items()}
)
actual = np.array([rows[place].between(2011, 2015).value for place in fits])
value, lower, upper = np.array([fit.band(OUTPUT, YEARS) for fit in fits.values()]).swapaxes(0, 1)
last = np.array([rows[place].between(last=2010).value[-1:] for place in fits])
noise = 1.96 * np.array([[fit.spreads[OUTPUT]] for fit in fits.values()])

print(f"{len(fits)} locations; errors in percentage points")
print("| year | model: mean error | last value: mean error | band covers | band with noise covers |")
for i, year in [*enumerate(YEARS), (slice(None), "all")]:
    errors = [np.abs(guess - actual)[:, i].mean() for guess in (value, last)]
    covered = [
        ((actual >= value - np.hypot(value - lower, pad)) & (actual <= value + np.hypot(upper - value, pad)))[
            :, i
        ].mean()
        for pad in (0, noise)
    ]
    print(f"| {year} | {errors[0]:.3f} | {errors[1]:.3f} | {covered[0]:.0%} | {covered[1]:.0%} |")
print(
    "The model beats the last value for "
    f"{np.mean(np.abs(value - actual).mean(1) < np.abs(last - actual).mean(1)):.0%} of the locations."
)
