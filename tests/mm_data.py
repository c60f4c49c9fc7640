"""Public data sets for MM regression, each with its package and formula."""

import numpy as np  # noqa: F401
from censored_data import load

import robustreg as rr

CLASSICS = {
    "starsCYG": ("robustbase", "Q('log.light') ~ Q('log.Te')"),
    "telef": ("robustbase", "Calls ~ Year"),
    "hbk": ("robustbase", "Y ~ X1 + X2 + X3"),
    "stackloss": ("datasets", "Q('stack.loss') ~ Q('Air.Flow') + Q('Water.Temp') + Q('Acid.Conc.')"),
    "wood": ("robustbase", "y ~ x1 + x2 + x3 + x4 + x5"),
    "salinity": ("robustbase", "Y ~ X1 + X2 + X3"),
}
OTHERS = {
    "aircraft": ("robustbase", "Y ~ X1 + X2 + X3 + X4"),
    "coleman": ("robustbase", "Y ~ salaryP + fatherWc + sstatus + teacherSc + motherLev"),
    "delivery": ("robustbase", "delTime ~ Q('n.prod') + distance"),
    "education": ("robustbase", "Y ~ C(Region) + X1 + X2 + X3"),
    "phosphor": ("robustbase", "plant ~ inorg + organic"),
    "pension": ("robustbase", "Reserves ~ Income"),
    "Animals2": ("robustbase", "np.log(brain) ~ np.log(body)"),
    "NOxEmissions": ("robustbase", "LNOx ~ LNOxEm + sqrtWS"),
    "mtcars": ("datasets", "mpg ~ wt + hp + C(cyl) + C(carb)"),
    "swiss": ("datasets", "Fertility ~ Agriculture + Examination + Education + Catholic"),
    "airquality": ("datasets", "Ozone ~ Wind + Temp + C(Month)"),
    "warpbreaks": ("datasets", "breaks ~ wool * tension"),
    "ToothGrowth": ("datasets", "len ~ supp + C(dose)"),
    "LifeCycleSavings": ("datasets", "sr ~ pop15 + pop75 + dpi + ddpi"),
    "ChickWeight": ("datasets", "weight ~ Time * C(Diet)"),
    "iris": ("datasets", "Q('Sepal.Length') ~ Q('Petal.Length') * Species"),
    "hills": ("MASS", "time ~ dist + climb"),
    "Boston": ("MASS", "medv ~ crim + nox + rm + dis + C(rad) + ptratio + lstat + chas"),
    "Cars93": ("MASS", "Price ~ Horsepower + Weight + Type + Origin + C(Cylinders)"),
    "UScrime": ("MASS", "y ~ M + So + Ed + Po1 + U2 + Ineq + Prob"),
    "birthwt": ("MASS", "bwt ~ age + lwt + C(race) + smoke + ht + ui"),
    "whiteside": ("MASS", "Gas ~ Insul * Temp"),
    "Duncan": ("carData", "prestige ~ income + education + type"),
    "Prestige": ("carData", "prestige ~ income + education + women + type"),
    "Salaries": ("carData", "salary ~ rank + discipline + Q('yrs.service') + sex"),
    "Davis": ("carData", "weight ~ height * sex"),
    "CPS1985": ("AER", "wage ~ education + experience + occupation + sector + gender + union"),
    "CPS1988": ("AER", "np.log(wage) ~ education + experience + I(experience**2) + ethnicity + region + parttime"),
    "hprice1": ("wooldridge", "price ~ lotsize + sqrft + bdrms"),
    "ceosal1": ("wooldridge", "salary ~ sales + roe + finance + consprod + utility"),
    "rdchem": ("wooldridge", "rdintens ~ sales + profmarg"),
    "wage1": ("wooldridge", "lwage ~ educ + exper + tenure + female * married + C(numdep)"),
}


def mm_model(name):
    package, formula = (CLASSICS | OTHERS)[name]
    return rr.MMRegression.from_formula(formula, load(package, name))
