"""The rules by which a solve is differentiated."""

from .controlled import Automatic, Controlled
from .through_steps import Forward, Reverse

CONTROLLED, FORWARD, REVERSE = Controlled(), Forward(), Reverse()
AUTOMATIC = Automatic()
