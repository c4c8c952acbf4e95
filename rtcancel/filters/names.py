"""The algorithms of the papers under their published names, and the update and rule that make each."""

from typing import NamedTuple


class PaperName(NamedTuple):
    name: str
    update: str  # a spec
    rule: str  # a spec; empty for an update that takes none
    cost: str  # multiplications for each sample, with N weights, leaving out terms that do not grow with N
    when: str


PAPER_NAMES: list[PaperName] = [
    PaperName("LMS", "lms", "fixed", "2N", "Steady, white input; the textbook baseline."),
    PaperName("NLMS", "nlms", "fixed", "2N", "Input whose level varies, and a step that you know."),
    PaperName("VSS", "lms", "vss", "2N", "High SNR. Noise holds its step up."),
    PaperName("NRVSS", "lms", "nrvss", "2N", "Low SNR, a steady reference and a path that hardly moves."),
    PaperName("RVSS", "nlms", "rvss", "2N", "Noise that comes and goes, as in double talk."),
    PaperName("gamma-VSS-NLMS", "nlms", "gamma-vss", "2N", "The default: one number sets the final error."),
    PaperName("MVSS", "lms", "mvss", "2N", "Coloured input in white noise."),
    PaperName("NPVSS-NLMS", "nlms", "npvss", "2N", "A known noise power, and nothing to tune."),
    PaperName("Huang's VSS-NLMS", "nlms", "huang", "7N", "White input in noise of unknown power."),
    PaperName("Switched VSS-NLMS", "nlms", "switched", "2N", "A path that never changes."),
    PaperName("Convex combination", "convex", "fixed:step=1", "4N", "Abrupt changes in unknown noise."),
    PaperName("VPNMN", "nlms", "vpnmn", "2N", "Bounded or Gaussian noise, with no spikes."),
    PaperName("Variable-weight mixed-norm", "lms", "vpnmn", "2N", "VPNMN without the division by x'x."),
    PaperName("Mixed-norm LMS-LMF", "lms", "mixed-norm", "2N", "Bounded noise, and a mix that you know."),
    PaperName("LMF", "lms", "lmf", "2N", "Uniform or other bounded noise."),
    PaperName("NLMF", "nlms", "lmf", "2N", "The same, on input whose level varies."),
    PaperName("APA", "apa:regularization=0", "fixed", "(K+1)N", "Coloured input that never pauses."),
    PaperName("R-APA", "apa", "fixed", "(K+1)N", "Speech and other coloured input."),
    PaperName("BNDR-LMS", "apa:order=2", "fixed", "3N", "Most of APA's gain for the least work."),
    PaperName("NLMS-OCF", "apa:spacing=4", "fixed", "2KN", "White or oversampled input."),
    PaperName("PRA", "apa:order=4,every=4", "fixed", "2N", "APA's whitening at NLMS's cost."),
    PaperName("SR-APA", "apa:regressors=2", "fixed", "(P+1)N", "Long filters of high order."),
    PaperName("SPU-APA", "apa:updated_blocks=3", "fixed", "(KS/B+1)N", "Long filters on noise-like input."),
    PaperName("SPU-NLMS", "apa:order=1,updated_blocks=2", "fixed", "(S/B+1)N", "To model scarce hardware."),
    PaperName(
        "SPU-SR-APA", "apa:regressors=3,updated_blocks=3", "fixed", "(PS/B+1)N", "Both savings at once."
    ),
    PaperName("VSS-APA", "apa", "projection", "(2K+5)N", "Coloured input, for speed and a low final error."),
    PaperName("VSS-PRA", "apa:order=4,every=4", "projection", "(3+4/K)N", "The cheapest of the VSS-APAs."),
    PaperName("VSS-SR-APA", "apa:regressors=2", "projection", "(2P+5)N", "VSS-APA for long filters."),
    PaperName(
        "VSS-SPU-APA", "apa:updated_blocks=3", "projection", "(2KS/B+5)N", "The same, on noise-like input."
    ),
    PaperName(
        "VSS-SPU-SR-APA",
        "apa:regressors=3,updated_blocks=3",
        "projection",
        "(2PS/B+5)N",
        "Both savings at once.",
    ),
]
