from .baths.equation import redfield_equation as redfield_equation
