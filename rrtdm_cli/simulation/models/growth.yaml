# Pigs' weights from birth to 200 days, after chapter 5 of Schaeffer's "Random Regression Models".
#
# `rrtdm simulate --kind growth DIR` writes data for it. The covariances are ILLUSTRATIVE.
# A pig has up to three dams: the pedigree's gave the egg, `birth_dam` carried it, and `rearing_dam` suckled it.
version: 1
output: results

records:
  # animal, herd, birth_year, sex, birth_dam, dam_parity, rearing_dam, litter (of rearing), pen, age (days), weight
  file: records.parquet
  derive:
    period:                        # of five days; their means stand for the population's curve
      classes: age
      breaks: [1, 6, 11, 16, 21, 26, 31, 36, 41, 46, 51, 56, 61, 66, 71, 76, 81, 86, 91, 96, 101, 106, 111,
               116, 121, 126, 131, 136, 141, 146, 151, 156, 161, 166, 171, 176, 181, 186, 191, 196]

pedigree:
  file: pedigree.parquet           # animal, sire, dam

time: {column: age, range: [1, 200]}

models:
  growth:
    traits: [weight]
    effects:
      year_sex: {type: fixed, by: [birth_year, sex, period]}
      dam_age: {type: fixed, by: [dam_parity, sex], basis: &cubic {type: legendre, terms: 4}}
      pen: {type: random, by: [herd, pen], basis: *cubic}          # a pig changes pens as it grows
      litter: {type: random, by: litter, basis: *cubic}
      maternal_environment: {type: random, by: rearing_dam, basis: *cubic}
      permanent: {type: random, by: animal, basis: *cubic}
      direct: {type: genetic, basis: *cubic}
      maternal: {type: genetic, by: rearing_dam, basis: *cubic}
      prenatal: {type: genetic, by: birth_dam}
    contemporary_group: pen
    covariances:
      pen: covariances/growth-pen.txt
      litter: covariances/growth-litter.txt
      maternal_environment: covariances/growth-maternal-environment.txt
      permanent: covariances/growth-permanent.txt
      direct+maternal: covariances/growth-genetic.txt
      prenatal: 0.01
    residual:
      breaks: [1, 11, 36, 61, 101, 151]
      variances: [0.04, 0.4, 1.5, 4, 8, 14]
    expressions:
      weaning: {at: 21}
      market: {at: 160}
      days_to_110:                 # the age at which the mean curve plus the pig's own reaches 110 kg
        age_at: 110
        means: {1: 1.4, 40: 10.6, 80: 38.0, 120: 76.9, 160: 117.4, 200: 151.4}
