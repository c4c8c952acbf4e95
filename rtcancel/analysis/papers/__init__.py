"""The papers' experiments, rerun. Each paper is a module with a `TITLE` and a list of `EXPERIMENTS`."""

PAPERS = ("nrvss", "rvss", "gamma-vss", "vpnmn", "vss-apa")
AUTHORS = {"costa": "nrvss", "tiglea": "gamma-vss", "zerguine": "vpnmn", "abadi": "vss-apa"}
