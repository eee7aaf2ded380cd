"""The rules by which a solve is differentiated."""

from .controlled import Adjoint, Automatic, Controlled
from .through_steps import Forward, Reverse

CONTROLLED, FORWARD, REVERSE = Controlled(), Forward(), Reverse()
ADJOINT, AUTOMATIC = Adjoint(), Automatic()
