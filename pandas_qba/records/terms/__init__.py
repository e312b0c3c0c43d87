"""What the user writes in ``terms=``, such as ``"sex + bs(age, df=4)"``, evaluated by formulaic.

Terms are joined by +. Each is a product of *factors*, and a factor is a column or some Python code.
"""

from pandas_qba.records.terms.beside import main_effects_beside
from pandas_qba.records.terms.fixed import FixedTerms, learn
from pandas_qba.records.terms.written import Terms

__all__ = ["FixedTerms", "Terms", "learn", "main_effects_beside"]
