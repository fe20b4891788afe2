# The site. `make docs` stages the notebooks and this file in _proc/, and smalldocs renders that.
# Paths are relative to nbs/. The build fails unless the sidebar lists every page once.
# The notebooks of a `chapter` become the sections of one page: see tools/site_chapters.py.
project:
  type: website
  output-dir: ../_site

format:
  html:
    theme: litera
    css: site.css
    toc: true
    toc-depth: 2

smalldocs:
  linkify: true

website:
  title: sgn_nb
  description: GMM and simulated moments for rough, slow models, by smoothed Gauss-Newton
  page-navigation: true
  sidebar:
    style: docked
    search: true
    collapse-level: 1
    contents:
      - section: Start
        contents:
          - text: Overview
            href: index.ipynb
          - reference/other_tools.ipynb
          - reference/teaching.ipynb
      - section: Tutorials
        contents:
          - tutorials/first_fit.ipynb
          - tutorials/own_model.ipynb
          - tutorials/quantile_effects.ipynb
          - tutorials/which_errors.ipynb
          - tutorials/when_it_goes_wrong.ipynb
          - tutorials/long_runs.ipynb
      - section: The method
        contents:
          - chapter: The problem and the example
            about: What is to be minimised, what we may assume, and the model on which each step is tried.
            contents:
              - theory/arrays.ipynb
              - models/fish_market.ipynb
          - theory/smoothing.ipynb
          - theory/local_step.ipynb
          - theory/bandwidth.ipynb
          - theory/covering.ipynb
          - theory/momentum.ipynb
          - theory/quasi_newton.ipynb
          - theory/algorithm.ipynb
          - theory/local_model.ipynb
          - theory/trust_region.ipynb
          - theory/root.ipynb
          - chapter: Adaptive, the default solver
            about: How the local model, the trust region and the restarts fit together.
            contents:
              - solvers/adaptive/solver.ipynb
              - solvers/adaptive/constants.ipynb
      - section: Inference
        contents:
          - estimation/gmm.ipynb
          - estimation/smm.ipynb
          - chapter: Standard errors and the J test
            about: The sandwich, and the directions in which it can be used.
            contents:
              - inference/sandwich.ipynb
              - inference/jacobian.ipynb
          - inference/weights.ipynb
          - chapter: Covariances and clusters
            about: The moments' covariance, with independent rows or with clusters in one way or several.
            contents:
              - inference/covariance.ipynb
              - inference/multiway.ipynb
          - inference/kernels.ipynb
          - inference/bootstrap.ipynb
          - results/hypotheses.ipynb
          - results/diagnostics.ipynb
          - chapter: When a fit warns
            about: How a fit can tell that its standard errors are not to be trusted.
            contents:
              - inference/reliability.ipynb
              - estimation/checks.ipynb
          - inference/jackknife.ipynb
          - estimation/cue.ipynb
          - estimation/profiles.ipynb
          - estimation/first_stage.ipynb
          - inference/worst_case.ipynb
      - section: Examples
        contents:
          - models/example.ipynb
          - models/quantiles.ipynb
          - models/discrete_choice.ipynb
          - models/aiyagari.ipynb
          - models/retirement.ipynb
      - section: Reference
        contents:
          - reference/interface.ipynb
          - running/containers.ipynb
          - running/constraints.ipynb
          - running/minimize.ipynb
          - estimation/fit.ipynb
          - reference/limits.ipynb
          - reference/glossary.ipynb
          - reference/paper.ipynb
          - reference/bibliography.ipynb
      - section: Evidence
        contents:
          - studies/benchmark.ipynb
          - studies/least_squares.ipynb
          - studies/ablation.ipynb
          - studies/coverage.ipynb
          - studies/replicate_quantiles.ipynb
          - studies/replicate_discrete_choice.ipynb
          - studies/replicate_aiyagari.ipynb
          - studies/replicate_retirement.ipynb
          - studies/workers.ipynb
          - studies/memory.ipynb
      - section: Internals
        contents:
          - CONTRIBUTING.md
          - solvers/protocol.ipynb
          - chapter: Inside Classic
            about: The paper's algorithm as a solver, with its options, probes, bandwidth and stopping rules.
            contents:
              - solvers/classic/solver.ipynb
              - solvers/classic/options.ipynb
              - solvers/classic/probes.ipynb
              - solvers/classic/bandwidth.ipynb
              - solvers/classic/stopping.ipynb
          - chapter: Adaptive's local search
            about: From one start to one checked minimum.
            contents:
              - solvers/adaptive/evaluations.ipynb
              - solvers/adaptive/rounds.ipynb
              - solvers/adaptive/state.ipynb
              - solvers/adaptive/scales.ipynb
              - solvers/adaptive/descent.ipynb
              - solvers/adaptive/smooth.ipynb
              - solvers/adaptive/newton.ipynb
              - solvers/adaptive/averaging.ipynb
              - solvers/adaptive/dips.ipynb
              - solvers/adaptive/check.ipynb
          - chapter: Adaptive's global search
            about: Restarts, the verdict, and what is kept for later stages.
            contents:
              - solvers/adaptive/restarts.ipynb
              - solvers/adaptive/opening.ipynb
              - solvers/adaptive/basins.ipynb
              - solvers/adaptive/verdict.ipynb
              - solvers/adaptive/balance.ipynb
              - solvers/adaptive/memory.ipynb
              - solvers/adaptive/measure.ipynb
          - chapter: Reading the inputs
            about: From what users bring to checked arrays.
            contents:
              - running/inputs.ipynb
              - running/rows.ipynb
              - inference/readers.ipynb
              - running/sizes.ipynb
          - chapter: Parameters and bounds
            about: From names, bounds and fixed values to a box and a start.
            contents:
              - running/parameters.ipynb
              - running/bounds.ipynb
              - running/start.ipynb
          - chapter: Constraints as coordinates
            about: From a constrained region to a box, and back.
            contents:
              - running/regions.ipynb
              - running/charts.ipynb
              - running/corners.ipynb
              - estimation/own_terms.ipynb
              - results/edges.ipynb
          - chapter: Running a search
            about: What lies between a solver and the model.
            contents:
              - running/run.ipynb
              - running/options.ipynb
              - running/calls.ipynb
              - running/ledger.ipynb
              - running/tasks.ipynb
              - running/monitor.ipynb
              - running/progress.ipynb
              - running/solution.ipynb
          - chapter: Workers and signals
            about: Calling the model in other processes, and stopping them.
            contents:
              - running/pools.ipynb
              - running/workers.ipynb
              - running/processes.ipynb
              - running/executors.ipynb
              - running/signals.ipynb
          - chapter: Checkpoints and resuming
            about: What is stored, and how a run goes on from it.
            contents:
              - running/checkpoints.ipynb
              - running/verification.ipynb
              - running/records.ipynb
              - running/journal.ipynb
              - running/replay.ipynb
              - running/searches.ipynb
              - running/resumption.ipynb
          - chapter: The stages of a fit
            about: What gmm and smm do before and after the search.
            contents:
              - estimation/opening.ipynb
              - estimation/steps.ipynb
              - estimation/exact.ipynb
              - estimation/errors.ipynb
              - estimation/linearization.ipynb
              - estimation/sample.ipynb
              - estimation/verdict.ipynb
              - estimation/labelling.ipynb
              - inference/spectra.ipynb
          - chapter: Sums by group
            about: The linear model behind the jackknife and the checks.
            contents:
              - inference/groups.ipynb
              - estimation/grouped.ipynb
          - chapter: Computing a profile
            about: Following the minimum along one parameter, and reading a set from it.
            contents:
              - inference/continuation.ipynb
              - inference/curves.ipynb
              - results/sets.ipynb
          - chapter: Tables, plots and files
            about: What a fit holds, and the forms in which it is shown and saved.
            contents:
              - results/record.ipynb
              - results/summary.ipynb
              - results/comparison.ipynb
              - results/typesetting.ipynb
              - results/plots.ipynb
              - results/storage.ipynb
