"""Why a problem fails or is fragile, in its own rows and variables."""

from .examine import diagnose
