format: jb-book
root: book/index
parts:
  - caption: Data and methods
    chapters:
      - file: notebooks/preprocessing
      - file: notebooks/corticothalamic
      - file: notebooks/amortised
      - file: notebooks/jansen_rit
      - file: notebooks/wong_wang
      - file: notebooks/hopf
      - file: notebooks/baselines
  - caption: Results
    chapters:
      - file: notebooks/results_small
      - file: notebooks/results_medium
      - file: notebooks/identifiability
      - file: notebooks/confounds
      - file: notebooks/speed
  - caption: Companions
    chapters:
      - file: notebooks/seizure_vae
      - file: notebooks/phase_states
      - file: notebooks/lfads
      - file: notebooks/vqgan
  - caption: How to
    chapters:
      - file: book/howto/own-data
      - file: book/howto/tuh
      - file: book/howto/rerun
      - file: book/howto/tweak
      - file: book/howto/add-method
      - file: book/howto/add-model
      - file: book/howto/cluster
      - file: book/howto/publish
  - caption: Reference
    chapters:
      - file: book/reference/commands
      - file: book/reference/parameters
      - file: book/reference/study
      - file: book/reference/limits
      - file: book/reference/api
      - file: book/reference/departures
      - file: book/reference/measurements
      - file: book/reference/architecture
      - file: book/reference/bibliography
