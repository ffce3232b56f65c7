"""Every closure that ships, on the standard cases at order 2."""

import bbgky_jax as bb
from harness import table, timed, verdict

CLOSURES = {
    "Ursell": bb.UrsellClosure(),
    "cluster": bb.ClusterClosure(),
    "cumulant": bb.CumulantClosure(),
    "alternative": bb.AlternativeClosure(),
    "dimer": bb.LearnedClosure.pretrained("dimer"),
    "dimer-2": bb.LearnedClosure.pretrained("dimer-2"),
}


def cell(scores: bb.Scores, case: str) -> str:
    if case in scores.refused:
        return "refused"
    return f"{scores.errors[case]:.1e}" + "*" * (not scores.trials[case].finished)


if __name__ == "__main__":
    found, seconds = [], []
    for closure in CLOSURES.values():
        scores, wait = timed(lambda closure=closure: bb.score_closure(closure))
        found.append(scores)
        seconds.append(wait)
    rows = [[case, *(cell(scores, case) for scores in found)] for case in found[0].errors]
    rows.append(["seconds, the first from cold", verdict(seconds[0], at_most=300), *seconds[1:]])
    table("The mean error of ρ₁. A star marks a run that blew up.", ["case", *CLOSURES], rows)
