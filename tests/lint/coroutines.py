"""Finds the code that g++ 12 miscompiles. miscompiled.cpp has an example of each kind.

It parses the units of a build, so it also finds an include that is missing there.
"""
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Union

QUERY = [
    "set bind-root false",
    "let awaits hasDescendant(coawaitExpr())",
    "let givesObject callExpr(hasType(hasCanonicalType(recordType())))",
    "let temporary expr(anyOf(cxxBindTemporaryExpr(), materializeTemporaryExpr(), givesObject))",
    'let choice conditionalOperator(anyOf(awaits, hasDescendant(temporary))).bind("conditional")',
    'let aggregate cxxBindTemporaryExpr(has(initListExpr())).bind("temporary aggregate")',
    "let inPlainLambda forCallable(cxxMethodDecl(ofClass(isLambda()), unless(hasBody(coroutineBodyStmt()))))",
    "let faults forEachDescendant(expr(anyOf(choice, aggregate), unless(inPlainLambda)))",
    "match exprWithCleanups(unless(isExpansionInSystemHeader()), awaits, faults)",
]


def faults_in(*arguments: Union[str, Path]) -> set[str]:
    """The arguments are clang-query's, and name one source file."""
    command = ["clang-query-19", "--extra-arg=-w", *(f"-c={line}" for line in QUERY), *arguments]
    output = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=True).stdout
    return {
        f"{place}: g++ 12 miscompiles this {kind} in a statement that awaits; give its value a name first"
        for place, kind in re.findall(r'^(\S+): note: "(.*)" binds here', output, re.M)
    }.union(re.findall(r"^.*error: .*", output, re.M))


def main(build: Path) -> int:
    units = [entry["file"] for entry in json.loads((build / "compile_commands.json").read_text())]
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        faults = set[str]().union(*pool.map(lambda unit: faults_in("-p", build, unit), units))
    for fault in sorted(faults):
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
