format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [state-switch.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
