"""An active-set method in one sequential kernel, for a CPU. `method` has the algorithm."""

from jadmm.methods.active_set.batch import Minimum as Minimum
from jadmm.methods.active_set.batch import solve as solve
from jadmm.methods.active_set.hessians import Design as Design
from jadmm.methods.active_set.hessians import Gram as Gram
from jadmm.methods.active_set.method import Quadratic as Quadratic
