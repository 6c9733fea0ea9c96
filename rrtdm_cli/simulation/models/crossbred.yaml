# Milk of Holsteins, Jerseys and their crosses, in one evaluation. The breeding values compare across the breeds.
#
# `rrtdm simulate --kind crossbred DIR` writes data for it. The covariances are ILLUSTRATIVE. Planted in the data,
# in kg a day: Jersey less Holstein -5, heterosis 1.5, recombination -0.8, and inbreeding -8 (-0.08 for each per cent).
version: 1
output: results

records:
  file: records.parquet            # animal, herd, parity, calving_date, test_date, milk

pedigree:
  file: pedigree.parquet           # animal, sire, dam, birth_date, sex, breed
  breeds: {column: breed}
  groups: {by: [breed], variance: 100}   # wide, so that the difference between the breeds is hardly regressed

time: {column: dim, range: [5, 305]}
parities: 3

models:
  milk:
    traits: [milk]
    effects:
      herd_test_day: {type: fixed, by: [herd, test_date]}
      curve: {type: fixed, by: [parity], basis: &quadratic {type: legendre, terms: 3}}
      hybrid: {type: fixed, basis: {type: columns, columns: [heterosis, recombination, inbreeding]}}
      permanent: {type: random, by: animal, basis: *quadratic}
      genetic: {type: genetic, basis: *quadratic}
    covariances:
      permanent: [[6.25, -0.14, -0.26], [-0.14, 1.21, -0.08], [-0.26, -0.08, 0.49]]
      genetic: [[4.84, 0.31, -0.35], [0.31, 0.49, -0.03], [-0.35, -0.03, 0.2]]
    residual:
      breaks: [5, 46, 116, 266]
      variances: [7.2, 4.8, 3.7, 3.4]
    expressions:
      lactation: {sum: [5, 305]}
