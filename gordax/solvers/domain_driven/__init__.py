"""The method of Karimi and Tunçel (2018), for sets that need not be cones."""

from .solver import DomainDriven
