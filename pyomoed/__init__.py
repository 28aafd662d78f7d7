from pyomoed.errors import DataError, PyomoedError, PyomoedWarning

__all__ = ["DataError", "PyomoedError", "PyomoedWarning"]
