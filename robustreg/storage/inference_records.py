"""The saved form of what all models' inference shares."""

from robustreg.data.caveats import Caveat
from robustreg.inference.choice import CovarianceChoice
from robustreg.inference.covariance import Covariance
from robustreg.inference.draws import Draws
from robustreg.inference.hypothesis import HypothesisTest
from robustreg.inference.laws import JointReference, Satterthwaite, Student, TwoWay
from robustreg.inference.leverage import Axes
from robustreg.inference.memo import Memo
from robustreg.inference.satterthwaite import NarrowNoise, StrippedNoise, WideNoise
from robustreg.inference.term_tests import TermTests
from robustreg.solvers.whitening import ColumnSpace
from robustreg.storage.schema import Codec, State, register, register_codec

register(ColumnSpace, "column space", "centre", "constant", "level", "transform", "kept", "null", "size")
register(Draws, "draws", "seed", "n_draws", "n_jobs", "progress")
register(Memo, "memo", "values", "warned")
register(Covariance, "covariance", "root", "caveats", "law", "source", "n_draws")
register(CovarianceChoice, "covariance choice", "name", "n_groups", "maxlags", "n_cosines", "refits")
register(JointReference, "law.joint reference", "count", "df", "scale")
register(Student, "law.student", "df")
register(TwoWay, "law.two way", "first", "second")
register(
    Satterthwaite,
    "law.satterthwaite",
    "to_axes",
    "expected",
    "jackknife_mean",
    "unseen",
    "heavy_noise",
    "light_gram",
    "light_leverage",
    "extra_noise",
)
register(NarrowNoise, "law.narrow noise", "form")
register(WideNoise, "law.wide noise", "axes")
register(StrippedNoise, "law.stripped noise", "known", "noise", "bound")
register(Axes, "law.axes", "vectors", "leverages", "units")
register(HypothesisTest, "hypothesis test", "statistic", "pvalue", "df", "method", "null", "least_pvalue")
register(TermTests, "term tests", "names", "df", "statistics", "pvalues")


def _caveat_state(caveat: Caveat) -> State:
    return {"code": caveat.code, "text": caveat.text, "anonymous": caveat.anonymous}


register_codec(Caveat, Codec("caveat", ("code", "text", "anonymous"), _caveat_state, lambda state: Caveat(**state)))
