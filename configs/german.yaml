# The German test-day model of Liu, Reinhardt, Bünger, Dopp and Reents, "Application of a Random Regression Model
# to Genetic Evaluations of Test Day Yields and Somatic Cell Scores in Dairy Cattle".
#
# The effects and the weights (their Table 2) are the paper's. It gives no covariances or class limits, so those here
# are ILLUSTRATIVE: replace them with your population's. The paper adjusts yields for herd variance, but gives
# no formula; docs/herd-variance.md has ours.
version: 1
output: results

records:
  # animal, herd, region (breed and region), parity, calving_date, test_date, milkings (a day), scheme,
  # milk (kg), fat and protein (%), scc (1000 per ml)
  file: records.csv
  derive:
    season: {classes: calving_month, breaks: [1, 5, 9]}
    age_class: {classes: calving_age, breaks: [27, 33, 40, 46, 53]}
    interval_class: {classes: calving_interval, breaks: [370, 420]}
    fat_kg: {product: [milk, fat], times: 0.01}
    protein_kg: {product: [milk, protein], times: 0.01}
    scs: {somatic_cell_score: scc}
    # `am` and `pm` are alternating tests. A Lactocorder weighs the whole day's milk, but samples one milking.
    milk_weight:
      lookup: scheme
      values: {monthly: 1, am: 0.92, pm: 0.90, lactocorder_am: 1, lactocorder_pm: 1}
    fat_weight:
      lookup: scheme
      values: {monthly: 1, am: 0.83, pm: 0.82, lactocorder_am: 0.83, lactocorder_pm: 0.82}
    protein_weight:
      lookup: scheme
      values: {monthly: 1, am: 0.90, pm: 0.88, lactocorder_am: 0.90, lactocorder_pm: 0.88}
  keep:
    milk: {min: 1, max: 100}

pedigree:
  file: pedigree.csv               # animal, sire, dam, birth_date, sex
  groups: {years: [1990, 2000, 2005, 2010, 2015, 2020], variance: 1}

time: {column: dim, range: [5, 305]}
parities: 3

models:
  milk:
    traits: [milk]
    effects: &effects
      herd_test_day: {type: fixed, by: [herd, test_date, parity, milkings]}
      curve:
        type: fixed
        by: [parity, calving_year, age_class, season, interval_class, region]
        basis: &quadratic {type: legendre, terms: 3}
      permanent: {type: random, by: animal, per_parity: true, basis: *quadratic}
      genetic: {type: genetic, per_parity: true, basis: *quadratic}
    covariances: {permanent: covariances/milk-permanent.txt, genetic: covariances/milk-genetic.txt}
    residual:
      breaks: [5, 46, 116, 266]
      variances:
        1: [7.2, 4.8, 3.7, 3.4]
        2: [12.5, 7.7, 5.3, 4.5]
        3: [15, 9, 6.1, 4.9]
    weights: {milk: milk_weight}
    herd_variance: &herd_years {by: [herd, test_year]}
    expressions: &yields
      lactation: {sum: [5, 305]}
      persistency: {difference: [280, 60]}

  fat:
    traits: [fat_kg]
    effects: *effects
    covariances: {permanent: covariances/fat-permanent.txt, genetic: covariances/fat-genetic.txt}
    residual:
      breaks: [5, 46, 116, 266]
      variances:
        1: [0.0187, 0.0125, 0.00962, 0.00884]
        2: [0.0325, 0.02, 0.0138, 0.0117]
        3: [0.039, 0.0234, 0.0159, 0.0127]
    weights: {fat_kg: fat_weight}
    herd_variance: *herd_years
    expressions: *yields

  protein:
    traits: [protein_kg]
    effects: *effects
    covariances: {permanent: covariances/protein-permanent.txt, genetic: covariances/protein-genetic.txt}
    residual:
      breaks: [5, 46, 116, 266]
      variances:
        1: [0.00864, 0.00576, 0.00444, 0.00408]
        2: [0.015, 0.00924, 0.00636, 0.0054]
        3: [0.018, 0.0108, 0.00732, 0.00588]
    weights: {protein_kg: protein_weight}
    herd_variance: *herd_years
    expressions: *yields

  scs:
    traits: [scs]
    effects:
      <<: *effects
      curve: {type: fixed, by: [parity, calving_year, age_class, season, region], basis: *quadratic}
    covariances: {permanent: covariances/scs-permanent.txt, genetic: covariances/scs-genetic.txt}
    residual:
      breaks: [5, 46, 116, 266]
      variances:
        1: [1.37, 0.912, 0.703, 0.646]
        2: [2.38, 1.46, 1.01, 0.855]
        3: [2.85, 1.71, 1.16, 0.931]
    expressions:
      lactation: {mean: [5, 305]}

export:
  relative: {reverse: [scs_lactation]}     # a low cell score is the good one
