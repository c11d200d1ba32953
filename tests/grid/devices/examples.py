"""One device of each model, with no two parameters alike, and quick enough to settle in 20 s."""

from jaxdse import grid

_REGULATOR = {"TR": 0.02, "KA": 40, "TA": 0.05, "VRMAX": 5, "VRMIN": -4, "KF": 0.006, "TF": 0.9}
_FIELD = {"KE": 0.9, "TE": 0.5}
_SIMPLE = {"TA_TB": 0.2, "TB": 0.7, "K": 100, "TE": 0.05, "EMIN": -1, "EMAX": 4}
_ALTERNATOR = _REGULATOR | _FIELD | {"TB": 0.6, "TC": 0.3, "KC": 0.2, "KD": 0.38}
_STATIC = _REGULATOR | {"TC": 0.3, "TB": 0.8, "KC": 0.1}
_BRIDGE = {"TR": 0.02, "TA": 0.03, "VRMAX": 30, "VRMIN": -20, "VMMAX": 40, "VMMIN": -35}
_BRIDGE |= {"KG": 0.7, "KP": 3, "VBMAX": 9, "KC": 0.1}
_DUAL = {"Tw1": 1.0, "Tw2": 0.9, "T6": 0.02, "Tw3": 0.8, "Tw4": 0.7, "T7": 0.6, "Ks2": 0.3}
_DUAL |= {"Ks3": 0.9, "T8": 0.5, "T9": 0.1, "Ks1": 12, "T1": 0.25, "T2": 0.03, "T3": 0.15}
_DUAL |= {"T4": 0.04, "VSTMAX": 0.1, "VSTMIN": -0.05}
_ELECTRICAL = {"Vdip": 0.9, "Vup": 1.2, "Trv": 0.02, "Kqv": 2, "Iqh1": 0.7, "Iql1": -0.6}
_ELECTRICAL |= {"Tp": 0.05, "Qmax": 0.5, "Qmin": -0.4, "Vmax": 1.15, "Vmin": 0.85, "Kqp": 0.1}
_ELECTRICAL |= {"Kqi": 0.3, "Kvp": 1.5, "Kvi": 8, "Tiq": 0.03, "dPmax": 0.9, "dPmin": -0.7}
_ELECTRICAL |= {"Pmax": 1, "Pmin": 0.1, "Imax": 3, "Tpord": 0.04}

SEXS = grid.SEXS(**_SIMPLE)
SCRX = grid.SCRX(**_SIMPLE, RC_RFD=10)
DC1A = grid.DC1A(**_REGULATOR, **_FIELD)
DC2A = grid.DC2A(**_REGULATOR, **_FIELD)
DC4B = grid.DC4B(**_REGULATOR | {"KA": 2}, **_FIELD, KP=20, KI=5, KD=3, TD=0.02)
ST1A = grid.ST1A(**_STATIC)
EXST1 = grid.EXST1(**_STATIC)
EXAC1 = grid.EXAC1(**_ALTERNATOR)
ESAC1A = grid.ESAC1A(**_ALTERNATOR, VAMAX=14, VAMIN=-13)
ESST3A = grid.ESST3A(**_BRIDGE, VIMAX=9, VIMIN=-8, KM=5, TC=0.3, TB=0.8, KA=50, VGMAX=99, TM=0.4)
ESST4B = grid.ESST4B(**_BRIDGE, KPR=4, KIR=3, KPM=0.9, KIM=6)

TGOV1 = grid.TGOV1(R=0.05, T1=0.2, VMAX=1.1, VMIN=0.3, T2=0.1, T3=0.3, Dt=0.4)
IEEEG1 = grid.IEEEG1(
    K=20, T1=0.2, T2=0.05, T3=0.1, UO=0.3, UC=-0.5, PMAX=1.1, PMIN=0.2,
    T4=0.25, K1=0.3, T5=0.7, K3=0.25, T6=0.4, K5=0.2, T7=0.3, K7=0.15,
)  # fmt: skip
HYGOV = grid.HYGOV(
    R=0.05, r=0.3, Tr=0.5, Tf=0.06, Tg=0.4, VELM=0.2, GMAX=0.95, GMIN=0.15,
    TW=1.1, At=1.2, Dturb=0.45, qNL=0.08,
)  # fmt: skip
GAST = grid.GAST(R=0.05, T1=0.4, T2=0.1, T3=0.8, AT=1.3, KT=2, VMAX=1.1, VMIN=0.2, Dturb=0.3)
GGOV1 = grid.GGOV1(
    R=0.04, Tpelec=0.6, maxerr=0.05, minerr=-0.06, Kpgov=10, Kigov=12, Kdgov=0.3, Tdgov=0.2,
    Vmax=1, Vmin=0.15, Tact=0.25, Kturb=1.5, Wfnl=0.18, Tb=0.1, Tc=0.03, Tfload=0.3, Kpload=2,
    Kiload=3, Ldref=4, Ropen=9, Rclose=-8, Aset=5, Ka=11, Ta=0.12, Tsa=0.4, Tsb=0.5,
)  # fmt: skip

IEEEST = grid.IEEEST(
    T1=0.2, T2=0.05, T3=0.3, T4=0.04, T5=0.8, T6=0.9, KS=15, LSMAX=0.1, LSMIN=-0.05
)
STAB1 = grid.STAB1(K_T=20, T=0.9, T1_T3=2.5, T3=0.02, T2_T4=0.6, T4=0.5, HLIM=0.07)
ST2CUT = grid.ST2CUT(
    MODE2=3, K1=10, K2=-0.4, T1=0.03, T2=0.06, T3=0.8, T4=0.9, T5=0.2, T6=0.05, T7=0.3, T8=0.04,
    T9=0.15, T10=0.07, LSMAX=0.1, LSMIN=-0.05,
)  # fmt: skip
PSS2A = grid.PSS2A(**_DUAL)
PSS2B = grid.PSS2B(**_DUAL, T10=0.12, T11=0.05, VS1MAX=0.08, VS1MIN=-0.07, VS2MAX=1.25, VS2MIN=0.3)

REGCA1 = grid.REGCA1(
    mva=100, frequency=60, Tg=0.02, Rrpwr=3, Brkpt=0.9, Zerox=0.5, Lvpl1=1.22, Volim=1.2,
    Lvpnt1=0.45, Lvpnt0=0.1, Iolim=-1.3, Tfltr=0.03, Khv=0.7, Iqrmax=4, Iqrmin=-5,
)  # fmt: skip
REECB1 = grid.REECB1(**_ELECTRICAL)
REECA1 = grid.REECA1(**_ELECTRICAL)
REPCA1 = grid.REPCA1(
    FFlag=1, Tfltr=0.05, Kp=1.5, Ki=2, Tft=0.03, Tfv=0.1, Rc=0.01, Xc=0.06, Kc=0.04, emax=0.1,
    emin=-0.12, Qmax=0.6, Qmin=-0.5, Kpg=0.4, Kig=1.2, Tp=0.15, femax=0.2, femin=-0.25, Pmax=1,
    Pmin=0.1, Tg=0.08, Ddn=20, Dup=20,
)  # fmt: skip

ALL = {name: device for name, device in globals().items() if name.isupper() and name[0] != "_"}
