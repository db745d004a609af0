"""How often jaxstop's intervals, decisions and warnings are right.

    python -m bench.studies NAME        Rewrite a table of the manual. `--help` lists the names.
    python -m bench.tuning name=value   Score another setting of `Auto`'s constants.
    python -m bench.oracles             Store other packages' results, for the tests to match.

`python -m bench.studies pictures` draws the manual's plots again. Those of the page on the default
rule are drawn by `python -m bench.coverage.default_rule_figures`.

Three of the studies print a timing when they are run alone:

    python -m bench.any_statistic       What derived ratios add to the time of `summary`.
    python -m bench.replications        The overhead of `replicate`, and the gain from two workers.
    python -m bench.recorded            The time of `summary` on 500 outputs.

The other modules hold the cases and the tables of the studies. The tests use some of the cases too.
"""
