# The Canadian test-day model, after chapter 4 of Schaeffer's "Random Regression Models".
#
# `rrtdm simulate --kind canadian DIR` writes data for it. The effects and milk's residual variances (Table 4.2) are
# the book's. The other covariances and the pregnancy factors are ILLUSTRATIVE: replace them with your population's.
version: 1
output: results

records:
  # animal, herd, parity, calving_date, test_date, days_pregnant, number_born, milk, fat and protein (kg), scs
  file: records.parquet
  derive:
    period:                        # 36 of ten days
      classes: dim
      breaks: [5, 15, 25, 35, 45, 55, 65, 75, 85, 95, 105, 115, 125, 135, 145, 155, 165, 175,
               185, 195, 205, 215, 225, 235, 245, 255, 265, 275, 285, 295, 305, 315, 325, 335, 345, 355]
    season: {classes: calving_month, breaks: [1, 4, 7, 10]}
    age_class: {classes: calving_age, breaks: [26, 39, 52]}
    pregnancy: {classes: days_pregnant, breaks: [60, 90, 120, 150, 180, 210]}
    pregnancy_factor:
      lookup: pregnancy
      values: {-1: 1, 0: 1, 1: 1.002, 2: 1.008, 3: 1.02, 4: 1.04, 5: 1.07, 6: 1.11}
    adjusted_milk: {product: [milk, pregnancy_factor]}

pedigree:
  file: pedigree.parquet           # animal, sire, dam, birth_date, sex
  groups: {years: [1988, 2001, 2008, 2014, 2020], variance: 1}

time: {column: dim, range: [5, 365]}
parities: 3
later_parities: last

models:
  # Milk alone, with days pregnant as a factor.
  milk:
    traits: [milk]
    effects:
      <<: &effects
        year_month: {type: fixed, by: [parity, calving_year, calving_month, period]}
        age_season:
          type: fixed
          by: [parity, age_class, season]
          basis: &quartic {type: legendre, terms: 5, scaling: orthonormal}
        number_born: {type: fixed, by: [number_born], basis: *quartic}
        herd_year_season: {type: random, by: [parity, herd, calving_year, season], basis: *quartic}
        permanent: {type: random, by: animal, per_parity: true, basis: *quartic}
        genetic: {type: genetic, per_parity: true, basis: *quartic}
      pregnancy: &pregnancy {type: fixed, by: [pregnancy]}
    contemporary_group: herd_year_season
    covariances: &milk_covariances
      herd_year_season: covariances/canadian-milk-herd.txt
      permanent: covariances/canadian-milk-permanent.txt
      genetic: covariances/canadian-milk-genetic.txt
    residual: &milk_residual
      breaks: [5, 46, 116, 266]
      variances: {1: [7.86, 5.01, 3.95, 3.57], 2: [13.96, 8.12, 5.41, 4.36], 3: [16.42, 9.33, 6.24, 3.60]}
    expressions: &milk_expressions
      lactation: {sum: [5, 305]}
      maturity: {maturity: [5, 305]}
      persistency:                 # day 260 over day 60, each with its parity's mean yield
        ratio: [260, 60]
        means: {1: {60: 31, 260: 25}, 2: {60: 38, 260: 26}, 3: {60: 41, 260: 27}}

  # The same, with yields multiplied by a factor for days pregnant beforehand, as Canada does.
  adjusted:
    traits: [adjusted_milk]
    effects: *effects
    contemporary_group: herd_year_season
    covariances: *milk_covariances
    residual: *milk_residual
    expressions: *milk_expressions

  # Four traits in three parities: 60 genetic coefficients an animal.
  production:
    traits: [milk, fat, protein, scs]
    effects: {<<: *effects, pregnancy: *pregnancy}
    contemporary_group: herd_year_season
    covariances:
      herd_year_season: covariances/canadian-herd.txt
      permanent: covariances/canadian-permanent.txt
      genetic: covariances/canadian-genetic.txt
    residual:
      breaks: [5, 46, 116, 266]
      variances:                   # for each period, the lower triangle among the traits
        1:
          - [[7.86], [0.266, 0.0213], [0.241, 0.00903, 0.00909], [-0.566, -0.0147, -0.0144, 1.02]]
          - [[5.01], [0.169, 0.0135], [0.153, 0.00576, 0.00579], [-0.361, -0.00938, -0.0092, 0.649]]
          - [[3.95], [0.134, 0.0107], [0.121, 0.00454, 0.00457], [-0.284, -0.00739, -0.00725, 0.512]]
          - [[3.57], [0.121, 0.00965], [0.109, 0.0041, 0.00413], [-0.257, -0.00668, -0.00655, 0.463]]
        2:
          - [[13.96], [0.472, 0.0377], [0.427, 0.016, 0.0161], [-1.01, -0.0261, -0.0256, 1.81]]
          - [[8.12], [0.274, 0.022], [0.248, 0.00933, 0.00939], [-0.585, -0.0152, -0.0149, 1.05]]
          - [[5.41], [0.183, 0.0146], [0.166, 0.00622, 0.00625], [-0.39, -0.0101, -0.00993, 0.701]]
          - [[4.36], [0.147, 0.0118], [0.133, 0.00501, 0.00504], [-0.314, -0.00816, -0.008, 0.565]]
        3:
          - [[16.42], [0.555, 0.0444], [0.502, 0.0189, 0.019], [-1.18, -0.0307, -0.0301, 2.13]]
          - [[9.33], [0.315, 0.0252], [0.285, 0.0107, 0.0108], [-0.672, -0.0175, -0.0171, 1.21]]
          - [[6.24], [0.211, 0.0169], [0.191, 0.00717, 0.00721], [-0.449, -0.0117, -0.0115, 0.809]]
          - [[3.6], [0.122, 0.00973], [0.11, 0.00414, 0.00416], [-0.259, -0.00674, -0.00661, 0.467]]
    expressions:
      lactation: {sum: [5, 305], traits: [milk, fat, protein]}
      average: {mean: [5, 305], traits: [scs]}
      merit: {index: {fat_lactation: 1, protein_lactation: 1.5, scs_average: -20}}

export:
  relative: {reverse: [scs_average]}       # a low cell score is the good one
