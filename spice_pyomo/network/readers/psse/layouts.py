"""The format as tables: the order of its sections, and the fields and defaults of each line."""

import re
from dataclasses import dataclass
from functools import cache

REVISIONS = range(29, 36)

# A word is NAME or NAME=default, with 0 for a default that depends on other fields. A name in lower
# case is not read, and name*3 stands for three such. <31 and >33 say which revisions have it.
_SECTIONS = (
    "bus load fixed_shunt>30 generator line switch>33 transformer area dc_line vsc_line "
    "switched_shunt<31 correction_table multi_terminal_line line_group zone transfer owner "
    "facts_device switched_shunt>30 gne_device>30 induction_machine>30 substation>30"
)
_RATES = "RATE1=0 RATE2=0 RATE3=0 rate*9>33"
_LINES = {
    "header": "IC=0 SBASE=100 REV=0 XFRRAT=0 NXFRAT=0",
    "bus": "I NAME= BASKV=0 IDE=1 GL=0<31 BL=0<31 AREA=1 ZONE=1 owner>30 VM=1 VA=0 "
    "NVHI=1.1>30 NVLO=0.9>30 EVHI=0>30 EVLO=0>30",
    "load": "I ID=1 STATUS=1 area zone PL=0 QL=0 IP=0 IQ=0 YP=0 YQ=0 owner scale intrpt "
    "DGENP=0>33 DGENQ=0>33 DGENF=0>33",
    "fixed_shunt": "I ID=1 STATUS=1 GL=0 BL=0",
    "generator": "I ID=1 PG=0 QG=0 QT=9999 QB=-9999 VS=1 IREG=0 nreg>34 MBASE=0 zr zx rt xt gtap "
    "STATUS=1 RMPCT=100 PT=9999 PB=-9999 baslod>34 owners*8 WMOD=0 WPF=1",
    "line": f"I J ID=1 R=0 X B=0 LABEL=>33 {_RATES} GI=0 BI=0 GJ=0 BJ=0 STATUS=1",
    "switch": f"I J ID=1 X=0.0001 {_RATES} STAT=1 nstat met stype NAME=",
    "transformer": "I J K=0 ID=1 CW=1 CZ=1 CM=1 MAG1=0 MAG2=0 nmetr NAME= STAT=1 owners*8 vecgrp "
    "ZCOD=0>33",
    "impedance": "R12=0 X12 SBASE12=0",
    "impedances": "R12=0 X12 SBASE12=0 R23=0 X23 SBASE23=0 R31=0 X31 SBASE31=0 VMSTAR=1 ANSTAR=0",
    "winding": f"WINDV=0 NOMV=0 ANG=0 {_RATES} COD=0 CONT=0 node>34 RMA=1.1 RMI=0.9 "
    "VMA=1.1 VMI=0.9 ntp TAB=0",
    "area": "NUMBER ISW=0 PDES=0 ptol name",
    "dc_line": "name MDC=0 RDC=0 SETVL=0 VSCHD=0 vcmod RCOMP=0",
    "converter": "I NB=1 anmx ANMN=0 RC=0 XC=0 EBAS=0 TR=1 TAP=1",
    "vsc_line": "name MDC=1 RDC=0",
    "vsc_converter": "I TYPE=1 MODE=1 DCSET=0 ACSET=1 ALOSS=0 BLOSS=0 MINLOSS=0 smax imax pwf "
    "MAXQ=9999 MINQ=-9999 IREG=0 nreg>34 RMPCT=100",
    "multi_terminal_line": "name NCONV NDCBS NDCLN MDC=0 VCONV=0 vcmod VCONVN=0",
    "terminal_converter": "I bridges angles*2 rc xc ebas tr taps*4 SETVL=0",
    "line_group": "I J id met>30 dummies*9",
    "zone": "NUMBER name",
    "transfer": "NUMBER to id ptran",
    "owner": "NUMBER name",
    "facts_device": "name I J=0 MODE=1 PDES=0 QDES=0 vset SHMX=9999",
    "switched_shunt": "I ID=1>34 MODSW=1 adjm>31 STATUS=1>31 VSWHI=1 VSWLO=1 SWREG=0 "
    "nreg>34 rmpct>29 rmidnt BINIT=0 " + " ".join(f"S{i}=1>34 N{i}=0 B{i}=0" for i in range(1, 9)),
    "gne_device": "name model NTERM=1 I",
    "gne_sizes": "NREAL=0 NINTG=0 NCHAR=0",
    "gne_status": "STATUS=1",
    "induction_machine": "I ID=1 STATUS=1 codes*7 mbase ratekv pcode PSET=0",
    "substation": "NUMBER name latitude longitude resistance",
    "node": "NI name I STATUS=1",
    "node_switch": "NI NJ=0 id name type STAT=1",
    "terminal": "I NI KIND",
}
# Little or nothing is read of these, so only their length shows a record in the wrong section.
OF_FIXED_LENGTH = ("area", "line_group", "zone", "transfer", "owner", "substation")
TEXTS = ("NAME", "LABEL", "ID", "KIND")
BUSES = ("I", "J", "K")
_WHOLE = (
    "REV AREA ZONE IREG COD TAB NUMBER ISW MODE MODSW NI NJ NCONV NDCBS NDCLN NTERM NREAL NINTG"
)
WHOLE_NUMBERS = {*BUSES, *_WHOLE.split(), "NCHAR"}
CODES = {
    **dict.fromkeys(("IC", "STATUS", "DGENF", "ZCOD"), (0, 1)),
    **dict.fromkeys(("MDC", "TYPE"), (0, 1, 2)),
    **dict.fromkeys(("STAT", "WMOD"), (0, 1, 2, 3, 4)),
    **dict.fromkeys(("CW", "CZ"), (1, 2, 3)),
    "CM": (1, 2),
    "IDE": (1, 2, 3, 4),
}
_WORD = re.compile(r"(\w+)(?:\*(\d))?(?:=([^<> ]*))?(?:<(\d+))?(?:>(\d+))?")


@dataclass(frozen=True)
class Field:
    """`position` is None where a revision lacks the field, and `default` where it must be given."""

    name: str
    position: int | None
    default: str | None


def _fields(words: str, revision: int) -> list[Field]:
    fields, position = [], 0
    for word in _WORD.finditer(words):
        name, times, default, before, after = word.groups()
        present = int(after or 0) < revision < int(before or 99)
        for _ in range(int(times or 1)):
            fields.append(Field(name, position if present else None, default))
            position += present
    return fields


def sections(revision: int) -> list[str]:
    return [field.name for field in _fields(_SECTIONS, revision) if field.position is not None]


@cache
def layout(kind: str, revision: int) -> tuple[list[Field], int]:
    """The fields that are read of a line, and how many the table lists in all."""
    fields = _fields(_LINES[kind], revision)
    length = sum(field.position is not None for field in fields)
    return [field for field in fields if field.name.isupper()], length
