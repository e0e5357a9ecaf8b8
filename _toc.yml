# Chapters run in this order, but side by side where `after` names all that one needs; then `long`
# ones start first, and a `last` one waits for all others. An `optional` one runs only when it is
# asked for. Chapters that share a `source` leave out the cells that are tagged only-<another chapter>.
# A study that lacks the trait that a chapter `needs` leaves it out (study/traits.py has the traits).
# Cells that are tagged needs-<trait> or without-<trait> are chosen in the same way.
# The chapters that are marked `compares` make the book of `eegdr compare`, and no other.
format: jb-book
root: book/index
parts:
  - caption: Data and methods
    chapters:
      - file: notebooks/preprocessing
      - {file: notebooks/corticothalamic, after: []}
      - {file: notebooks/amortised, after: []}
      - {file: notebooks/jansen_rit, after: []}
      - {file: notebooks/wong_wang, after: []}
      - {file: notebooks/hopf, after: []}
      - {file: notebooks/measured, after: []}
      - {file: notebooks/baselines, after: [], long: true}
  - caption: Results
    chapters:
      - file: notebooks/results_small
        source: results
        after: &methods [corticothalamic, amortised, jansen_rit, wong_wang, hopf, measured, baselines]
      - file: notebooks/results_medium
        source: results
        needs: channels
        after: [results_small, *methods]
      - {file: notebooks/identifiability, after: [measured]}
      - {file: notebooks/confounds, after: [results_small, *methods]}
      - {file: notebooks/robustness, needs: signals, after: *methods}
      - {file: notebooks/groups, after: [results_small, results_medium, identifiability, confounds, robustness, *methods]}
      - {file: notebooks/speed, optional: true, last: true}
      - file: book/recordings
      - file: book/methods
  - caption: Companions
    chapters:
      - {file: notebooks/seizure_vae, optional: true, after: []}
      - {file: notebooks/phase_states, optional: true, after: []}
      - {file: notebooks/lfads, optional: true, after: []}
      - {file: notebooks/vqgan, optional: true, needs: usual-epochs, after: []}
  - caption: Across studies
    chapters:
      - {file: notebooks/common_ground, compares: true}
      - {file: notebooks/replication, compares: true, after: []}
      - {file: notebooks/transfer, compares: true, after: []}
      - {file: notebooks/pooled, compares: true, after: [transfer]}
  - caption: How to
    chapters:
      - file: book/tutorial
      - file: book/howto/own-data
        sections:
          - file: book/howto/labels
          - file: book/howto/bids
          - file: book/howto/conditions
      - file: book/howto/spectra
      - file: book/howto/read
      - file: book/howto/findings
      - file: book/howto/compare
      - file: book/howto/new-person
      - file: book/howto/without-study
      - file: book/howto/tuh
      - file: book/howto/rerun
      - file: book/howto/tweak
      - file: book/howto/add-method
      - file: book/howto/add-model
      - file: book/howto/extend
      - file: book/howto/cluster
      - file: book/howto/publish
  - caption: Reference
    chapters:
      - file: book/reference/glossary
      - file: book/reference/install
      - file: book/reference/commands
      - file: book/reference/parameters
      - file: book/reference/formats
      - file: book/reference/cleaning
      - file: book/reference/study
      - file: book/reference/scores
      - file: book/reference/group-tests
      - file: book/reference/across-studies
      - file: book/reference/latent-metrics
      - file: book/reference/limits
      - file: book/reference/api
      - file: book/reference/departures
      - file: book/reference/measurements
        sections:
          - file: book/reference/measurements/run-time
          - file: book/reference/measurements/methods
          - file: book/reference/measurements/fits
          - file: book/reference/measurements/error-rates
          - file: book/reference/measurements/differences
          - file: book/reference/measurements/comparisons
          - file: book/reference/measurements/one-person
          - file: book/reference/measurements/reading
          - file: book/reference/measurements/companions
      - file: book/findings
      - file: book/reference/known-answers
      - file: book/reference/architecture
      - file: book/reference/bibliography
