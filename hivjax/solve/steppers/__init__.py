"""The steppers, by the name that `method` gives them."""

from hivjax.solve.steppers.base import Stepper
from hivjax.solve.steppers.dormand_prince import DormandPrince
from hivjax.solve.steppers.euler import Euler
from hivjax.solve.steppers.radau import NewtonRadau, Radau, StiffRadau
from hivjax.solve.steppers.rodas import Rodas4

STEPPERS: dict[str, Stepper] = {"explicit": DormandPrince(), "implicit": Rodas4(), "euler": Euler()}
METHODS = ("auto", *STEPPERS)
AUTOMATIC = ("explicit", "implicit")  # what "auto" tries, in order
FOR_MAPS = "euler"
FRACTIONAL: dict[str, Stepper] = {"explicit": Radau(), "implicit": StiffRadau()}  # in place of those above
FOR_FEW_FRACTIONAL = NewtonRadau()
