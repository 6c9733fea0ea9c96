# Written by `rrtdm init`. Paths are relative to this file.
version: 1
output: results
placeholder_variances: true        # warns until the variances below have been replaced

records:
  file: $records_file
  # Our name: the file's name. This model needs animal, herd, parity, calving_date, test_date and milk.
  columns: $records_columns$records_note
  # missing: {milk: 0}             # values that mean "not measured", beside the empty cell and NA
  derive:
    season: {classes: calving_month, breaks: [1, 5, 9]}
    # fat_kg: {product: [milk, fat], times: 0.01}
    # scs: {somatic_cell_score: scc}
    # milk_weight: {lookup: scheme, values: {am: 0.92, pm: 0.90}, default: 1}
  keep:                            # a row whose value fails is rejected
    milk: {min: 1, max: 100}
  # empty_unless:                  # a value that fails is emptied, and its row is kept
  #   fat: {min: 1.5, max: 9}

pedigree:
  file: $pedigree_file
  # Needed: animal, sire and dam. Optional: birth_date or birth_year, and sex.
  columns: $pedigree_columns$pedigree_note
  # unknown: [UNKNOWN]             # IDs that mean "no parent", beside 0, the empty cell and NA
  # groups: {years: [1990, 2000, 2010], variance: 1}     # unknown parents, by their progeny's birth year
  on_error: stop                   # or repair

$genotypes

time: {column: dim, range: [5, 305]}     # days in milk; rows outside the range are rejected
parities: 3                              # later lactations are rejected

models:
  milk:
    traits: [milk]
    effects:
      herd_test_day: {type: fixed, by: [herd, test_date, parity]}
      curve: {type: fixed, by: [parity, season], basis: &quadratic {type: legendre, terms: 3}}
      permanent: {type: random, by: animal, per_parity: true, basis: *quadratic}
      genetic: {type: genetic, per_parity: true, basis: *quadratic}
    # The variances below are PLACEHOLDERS for milk in kg a day. Replace them with estimates for your population.
    # Rows and columns run by parity, then by term. The name of a text file may stand for a matrix.
    covariances:
      permanent:
$permanent
      genetic:
$genetic
    residual:
      breaks: [5, 46, 116, 266]    # the first day of each stage of lactation
      variances:                   # by parity
$residual
    # weights: {milk: milk_weight}
    expressions:                   # what is published from each animal's curve
      lactation: {sum: [5, 305]}
      persistency: {difference: [280, 60]}
    # base: {birth_year: 2020}     # recorded animals born that year average 0

# A low cell score is the good one. With a model of `scs`, rank it so:
# export: {relative: {reverse: [scs_lactation]}}

# solver: {start: ../previous/results}   # begin from an earlier evaluation
