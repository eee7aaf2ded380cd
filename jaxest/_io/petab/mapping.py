"""Gives the entities of an SBML model the ids that PEtab's mapping table has for them."""

from collections.abc import Mapping

import libsbml

from ..._errors import InputError, unknown_name


def local_parameters(reaction: libsbml.Reaction) -> dict[str, libsbml.Parameter]:
    """By their full names, `reaction.parameter`."""
    law = reaction.getKineticLaw()
    listed = [] if law is None else law.getListOfLocalParameters() or law.getListOfParameters()
    return {f"{reaction.getId()}.{item.getId()}": item for item in listed}


def apply_aliases(model: libsbml.Model, aliases: Mapping[str, str]) -> dict[str, str]:
    """Rename global entities in place. Returns the aliases of local parameters, under new names."""
    local = {
        name: (reaction, item.getId())
        for reaction in model.getListOfReactions()
        for name, item in local_parameters(reaction).items()
    }
    entities = {
        item.getId(): item
        for items in (
            model.getListOfCompartments(),
            model.getListOfSpecies(),
            model.getListOfParameters(),
            model.getListOfReactions(),
        )
        for item in items
    }
    for name, alias in aliases.items():
        if name not in local and name not in entities:
            raise unknown_name("modelEntityId", name, [*entities, *local])
        if alias in entities or not libsbml.SyntaxChecker.isValidSBMLSId(alias):
            raise InputError(
                f"The petabEntityId {alias!r} must be a valid id that the model lacks."
            )
        if name in entities:
            entities[name].setId(alias)
            for element in (model, *model.getListOfAllElements()):
                element.renameSIdRefs(name, alias)
    return {
        f"{reaction.getId()}.{own}": aliases[name]
        for name, (reaction, own) in local.items()
        if name in aliases
    }
