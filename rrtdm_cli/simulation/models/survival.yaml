# Cows' survival over the 60 months from first calving, after chapter 6 of Schaeffer's "Random Regression Models".
#
# `rrtdm simulate --kind survival DIR` writes data for it. The covariances are ILLUSTRATIVE.
version: 1
output: results

records:
  # One row a cow: animal, herd, first_year, age_class, production, months, censored (1 if she is still there)
  file: records.parquet
  # A record for each month: 1 while she is there, then 0. A censored cow has none after her last month.
  survival: {lifetime: months, censored: censored, trait: alive}

pedigree:
  file: pedigree.parquet           # animal, sire, dam, birth_date, sex

time: {column: month, range: [1, 60]}

models:
  survival:
    traits: [alive]
    effects:
      year: {type: fixed, by: [first_year, month]}
      age: {type: fixed, by: [age_class], basis: &quartic {type: legendre, terms: 5, scaling: orthonormal}}
      production: {type: fixed, by: [production], basis: *quartic}   # so that proofs are free of culling for yield
      herd_year: {type: random, by: [herd, first_year], basis: *quartic}
      permanent: {type: random, by: animal, basis: *quartic}
      genetic: {type: genetic, basis: *quartic}
    contemporary_group: herd_year
    covariances:
      herd_year: covariances/survival-herd.txt
      permanent: covariances/survival-permanent.txt
      genetic: covariances/survival-genetic.txt
    residual:
      breaks: [1, 6, 11, 16, 21, 26, 31, 36, 41, 46, 51, 56]
      variances: [0.014, 0.024, 0.025, 0.031, 0.035, 0.03, 0.028, 0.028, 0.021, 0.016, 0.016, 0.011]
    expressions:
      third_year: {at: 36}         # the chance of being there
      months: {sum: [1, 60]}       # the months of herd life
