"""Made-up rows in the layouts of agencies, loggers and spreadsheets. Rows are written with ' / ' between them."""

import numpy as np
import pandas as pd
import pytest

from torchhydro.errors import TorchHydroError

nan = np.nan
# Each holds 1.5, 2.5 and 3.5 on 13 to 15 January 2020, in the one column of measurements that is named.
DAILY = [
    ("00060_00003", "# USGS / agency_cd\tsite_no\tdatetime\t00060_00003\t00060_00003_cd / 5s\t15s\t20d\t14n\t10s / "
     "USGS\t0163\t2020-01-13\t1.5\tA / USGS\t0163\t2020-01-14\t2.5\tA:e / USGS\t0163\t2020-01-15\t3.5\tP"),
    ("value", "x,y,time,value,unit_of_measure,last_modified,parameter_code,statistic_id / "
     "-78.3,38.9,2020-01-13,1.5,ft^3/s,2025-03-01 10:00:00+00:00,00060,00003 / "
     "-78.3,38.9,2020-01-14,2.5,ft^3/s,2025-03-02 10:00:00+00:00,00060,00003 / "
     "-78.3,38.9,2020-01-15,3.5,ft^3/s,2025-03-03 10:00:00+00:00,00060,00003"),
    ("Flow", " ID,PARAM,Date,Flow,SYM / 04J,1,2020/01/13,1.5,B / 04J,1,2020/01/14,2.5, / 04J,1,2020/01/15,3.5, /  / "
     'DISCLAIMER / "Provided as is, 2020, without warranty"'),
    ("Mittel", 'Abfrage:;"01.12.2020 13:24" / Nr.:;15325004 /  / Datum;Mittel;"Abfluss [m³/s]";Status / '
     "13.01.2020;1,5;ok / 14.01.2020;2,5;ok / 15.01.2020;3,5;ok"),
    ("Value", "# missing values are -1.000 / YYYY-MM-DD;hh:mm; Value / 2020-01-13;--:--;  1.5 / "
     "2020-01-14;--:--;  2.5 / 2020-01-15;--:--;  3.5"),
    ("flow", "01022500 2020 01 13   1.5 A / 01022500 2020 01 14   2.5 A:e / 01022500 2020 01 15   3.5"),
    ("P(mm)", "  44.82 /  587675987 / Year Mnth Day Hr\tP(mm) / 2020 01 13 12\t1.5 / 2020 01 14 12\t2.5 / "
     "2020 01 15 12\t3.5"),
    ("flow", "file,timestamp,2024-05-01T10:00:00 / station,id,39001 / station,name,Thames / data,first,2020-01-13 / "
     "data,last,2020-01-15 / 2020-01-13,1.5 / 2020-01-14,2.5,E / 2020-01-15,3.5"),
    ("qobs", "YYYY;MM;DD;qobs;qc_flag / 2020;1;13;1.5;0 / 2020;1;14;2.5;1 / 2020;1;15;3.5;0"),
    ("Value", "#Timestamp,Value,Quality Code,Interpolation Type / 2020-01-13T09:00:00.000+10:00,1.5,10,603 / "
     "2020-01-14T09:00:00.000+10:00,2.5,90,603 / 2020-01-15T09:00:00.000+10:00,3.5,10,603"),
    ("flow", "# date flow / 20200113 1.5 / 20200114 2.5 / 20200115 3.5"),
    ("flow", '"date" "flow" / "1" 2020-01-13 1.5 / "2" 2020-01-14 2.5 / "3" 2020-01-15 3.5'),
    ("flow", '"","date","flow" / "1","2020-01-13",1.5 / "2","2020-01-14",2.5 / "3","2020-01-15",3.5'),
    ("flow", ",flow / 2020-01-13,1.5 / 2020-01-14,2.5 / 2020-01-15,3.5"),
    ("flow", "| date | flow | / |---|---:| / | 2020-01-13 | 1.5 | / | 2020-01-14 | 2.5 | / | 2020-01-15 | 3.5 |"),
    ("Flow (m3/s)", "Date         Flow (m3/s) / 13 Jan 2020  1.5 / 14 Jan 2020  2.5 / 15 Jan 2020  3.5 / 3 rows in all"),
    ("Flow (m3/s)", 'Date,"Flow\n(m3/s)",Remark / 2020-01-13,1.5,"ice,\nthin" / 2020-01-14,2.5,6" pipe / 2020-01-15,3.5,'),
    ("flow", 'date,flow / "Monday, January 13th, 2020",1.5 / "Jan 14, 2020",2.5 / 15-JAN-2020,3.5'),
    ("Débit", "Date;Débit / 13 janv. 2020;1,5 / 14 janv. 2020;2,5 / 15 janv. 2020;3,5"),
    ("流量", "日付,流量 / 2020年1月13日,1.5 / 2020年1月14日,2.5 / 2020年1月15日,3.5"),
    ("flow", "date,flow / 13JAN2020,1.5 / 14JAN2020,2.5 / 15JAN2020,3.5"),
    ("flow", "date,flow / 13012020,1.5 / 14012020,2.5 / 15012020,3.5"),
    ("flow", "date,flow / 2020013,1.5 / 2020014,2.5 / 2020015,3.5"),
    ("flow", "time,flow / 1578873600,1.5 / 1578960000,2.5 / 1579046400,3.5"),
    ("flow", "43843,1.5 / 43844,2.5 / 43845,3.5"),
    ("flow", "13,1,2020,1.5 / 14,1,2020,2.5 / 15,1,2020,3.5"),
    ("flow", "year,doy,flow / 2020,13,1.5 / 2020,14,2.5 / 2020,15,3.5"),
    ("Q", "Tag;Monat;Jahr;Q / 13;Jan;2020;1,5 / 14;Jan;2020;2,5 / 15;Jan;2020;3,5"),
    ("flow", "year,month,day,date,flow / 2020,1,13,2020-01-13,1.5 / 2020,1,14,2020-01-14,2.5 / 2020,1,15,2020-01-15,3.5"),
    ("flow", "year,date,flow / 2020,20200113,1.5 / 2020,20200114,2.5 / 2020,20200115,3.5"),
    ("flow", "Start,2020-01-13 / End,2020-01-15 / Time zone,UTC / site,date,flow / A,2020-01-13,1.5 / "
     "A,2020-01-14,2.5 / A,2020-01-15,3.5 / Total,,7.5"),
    ("flow", "2020-02-01,exported / date,flow / 2020-01-13,1.5 / 2020-01-14,2.5 / date,flow / 2020-01-15,3.5"),
    ("flow", "date,flow / yyyy-mm-dd,m3/s / 2020-01-13,1.5 / 2020-01-14,2.5 / 2020-01-15,3.5 / Total 2020,7.5"),
    ("flow", "date,flow / 2020-01-13,1.5 E / 2020-01-14,2.5* / 2020-01-15,3.5 / Downloaded 2024-01-01 / ,7.5"),
    ("gauge", "date,gauge / 2020-01-13,1.5 / 2020-01-14,2.5 / 2020-01-15,3.5"),
    ("flow", "date,time,flow / 2020-01-13,08:05,1.5 / 2020-01-14,07:40,2.5 / 2020-01-15,08:30,3.5"),
    ("flow", "Daily flows of the river / 2020-01-13 1.5 / 2020-01-14 2.5 / 2020-01-15 3.5"),
    ("Stage", '"TOA5","CR1000","1234" / "TIMESTAMP","RECORD","Stage" / "TS","RN","m" / "","","Avg" / '
     '"2020-01-13 00:00:00",1,1.5 / "2020-01-14 00:00:00",2,2.5 / "2020-01-15 00:00:00",3,3.5'),
    ("Q", "Datum Q / 13.01.2020 1,5 / 14.01.2020 2,5 / 15.01.2020 3,5"),
    ("flow", "flow,date / 1.5,2020-01-13 / 2.5,2020-01-14 / 3.5,2020-01-15"),
    ("flow", "date\t\tflow / 2020-01-13\t1.5 / 2020-01-14\t2.5 / 2020-01-15\t3.5"),
    ("Flow", "Station,Thames / Date,Flow / 2020-01-13,1.5,A / 2020-01-14,2.5,A / 2020-01-15,3.5,B"),
    ("flow", "#ZRXPVERSION2209|*|SANR12345|*| / #RINVAL-777|*| / 20200113000000 1.5 / 20200114000000 2.5 / "
     "20200115000000 3.5"),
]  # fmt: skip

# The step, the first time, and the text, whose values are 1, 2 and 3.
STEPS = [
    ("MS", "2019-11", "month,flow / 2019-11,1 / 2019-12,2 / 2020-01,3"),
    ("MS", "2019-11", "month,flow / 201911,1 / 201912,2 / 202001,3"),
    ("MS", "2019-11", "month,flow / Nov-19,1 / Dec-19,2 / Jan-20,3"),
    ("MS", "2019-11", "month,flow / November 2019,1 / December 2019,2 / January 2020,3"),
    ("MS", "2019-11", "month,flow / 11/2019,1 / 12/2019,2 / 1/2020,3"),
    ("MS", "2019-11", "Monat;Q / 11.2019;1 / 12.2019;2 / 01.2020;3"),
    ("MS", "2019-11", "date,flow / 2019M11,1 / 2019M12,2 / 2020M01,3"),
    ("MS", "2019-11", "date,flow / 2019-11-30,1 / 2019-12-31,2 / 2020-01-31,3"),
    ("MS", "2019-11", "date,flow / 2019-11-15,1 / 2019-12-16,2 / 2020-01-16,3"),
    ("MS", "2019-11", "2019 11 1 / 2019 12 2 / 2020 1 3"),
    ("MS", "2019-11", "site_no\tparameter_cd\tts_id\tyear_nu\tmonth_nu\tmean_va / 0163\t00060\t14\t2019\t11\t1 / "
     "0163\t00060\t14\t2019\t12\t2 / 0163\t00060\t14\t2020\t1\t3"),
    ("YS", "1871", "year,volume / 1871,1 / 1872,2 / 1873,3"),
    ("YS", "1871", "1871 1 / 1872 2 / 1873 3"),
    ("YS", "1990", "Water Year,runoff / 1990,1 / 1991,2 / 1992,3"),
    ("YS", "1990", "date,flow / 1990-12-31,1 / 1991-12-31,2 / 1992-12-31,3"),
    ("YS-OCT", "1989-10", "date,flow / 1990-09-30,1 / 1991-09-30,2 / 1992-09-30,3"),
    ("YS-OCT", "1990-10", "date,flow / 1990-10-01,1 / 1991-10-01,2 / 1992-10-01,3"),
    ("QS-JAN", "1990", "date,flow / 1990-01-01,1 / 1990-04-01,2 / 1990-07-01,3"),
    ("7D", "2020-01-06", "date,flow / 2020-01-06,1 / 2020-01-13,2 / 2020-01-20,3"),
    ("h", "2020-01-13 23:00", "date,flow / 2020-01-13 23:00,1 / 2020-01-13 24:00,2 / 2020-01-14 01:00,3"),
    ("h", "2020-01-13 23:00", "date,flow / 1/13/2020 11:00 PM,1 / 1/14/2020,2 / 1/14/2020 1:00:00 AM,3"),
    ("h", "2020-01-13 23:00", "Date Time Q / 1/13/2020 11:00 PM 1 / 1/14/2020 12:00 AM 2 / 1/14/2020 1:00 AM 3"),
    ("h", "2020-01-13 23:00", "datetime flow / 2020-01-13 23:00 1 / 2020-01-14 00:00 2 / 2020-01-14 01:00 3"),
    ("h", "2020-01-13 23:00", "date,hour,flow / 2020-01-13,23,1 / 2020-01-13,24,2 / 2020-01-14,1,3"),
    ("h", "2020-01-13 23:00", "date,time,flow / 20200113,2300,1 / 20200114,0,2 / 20200114,100,3"),
    ("h", "2020-01-13 23:00", "date,flow / 2020011323,1 / 2020011400,2 / 2020011401,3"),
    ("h", "2020-01-13 23:00", "date,flow / 20200113T2300Z,1 / 20200114T0000Z,2 / 20200114T0100Z,3"),
    ("h", "2020-01-13 23:00", "date,flow / 43843.95833,1 / 43844,2 / 43844.04167,3"),
    ("h", "2020-01-13 23:00", "Datum;Q / 13.01.2020 23.00;1 / 14.01.2020 00.00;2 / 14.01.2020 01.00;3"),
    ("15min", "2020-01-13 10:00", "#YY MM DD hh mm Q / 2020 01 13 10 00 1 / 2020 01 13 10 15 2 / 2020 01 13 10 30 3"),
    ("15min", "2020-01-13 10:00", "t,Q / 2020-01-13 09:59:58,1 / 2020-01-13 10:15:01,2 / 2020-01-13 10:30:00,3"),
    ("30min", "2020-11-01 00:30", "datetime\ttz_cd\tQ / 2020-11-01 01:30\tEDT\t1 / 2020-11-01 01:00\tEST\t2 / "
     "2020-11-01 01:30\tEST\t3"),
    ("h", "2020-03-29 00:00", "t,Q / 2020-03-29T00:00+01:00,1 / 2020-03-29T01:00+01:00,2 / 2020-03-29T03:00+02:00,3"),
    ("h", "2020-03-29 00:00", "t,Q / 29.03.2020 00:00 CET,1 / 29.03.2020 01:00 CET,2 / 29.03.2020 03:00 CEST,3"),
    ("D", "2020-03-28", "t,Q / 2020-03-28T00:00+01:00,1 / 2020-03-29T00:00+01:00,2 / 2020-03-30T00:00+02:00,3"),
]  # fmt: skip

COLUMNS = [
    ("date,Q / 2020-01-01,-999 / 2020-01-02,Ice / 2020-01-03,#N/A / 2020-01-04,-9999.0 / 2020-01-05,2 / 2020-01-06,inf",
     {"Q": [nan, nan, nan, nan, 2, nan]}),
    ("date,stage,temp / 2020-01-01,-0.5,-9.9 / 2020-01-02,-1,\u221240 / 2020-01-03,-99.9,-9",
     {"stage": [-0.5, -1, nan], "temp": [-9.9, -40, -9]}),
    ("date,Q / 2020-01-01,-80 / 2020-01-02,-99 / 2020-01-03,-120 / 2020-01-04,-101", {"Q": [-80, -99, -120, -101]}),
    ("date,Q / 2020-01-01,8000 / 2020-01-02,9999 / 2020-01-03,7000", {"Q": [8000, 9999, 7000]}),
    ("date,Q / 2020-01-01,80 / 2020-01-02,9999 / 2020-01-03,70", {"Q": [80, nan, 70]}),
    ('date,Q / 2020-01-01,950 / 2020-01-02,"1,020" / 2020-01-03,"1,234,567"', {"Q": [950, 1020, 1234567]}),
    ("date;Q;T / 2020-01-01;950;1,5 / 2020-01-02;1.020;-2", {"Q": [950, 1020], "T": [1.5, -2]}),
    ("date;Q / 2020-01-01;1'234.5 / 2020-01-02;12 345", {"Q": [1234.5, 12345]}),
    ("date    a     b / 2020-01-01   1.5   10 / 2020-01-02         20 / 2020-01-03   3.5",
     {"a": [1.5, nan, 3.5], "b": [10, 20, nan]}),
    ("date a b / 2020-01-01 1.5 10 / 2020-01-02  20 / 2020-01-03 13.25 7", {"a": [1.5, nan, 13.25], "b": [10, 20, 7]}),
    (",Upper,,Lower, / date,Q,H,Q,H / 2020-01-01,1,2,3,4 / 2020-01-02,1,2,3,4",
     {"Upper Q": [1, 1], "Upper H": [2, 2], "Lower Q": [3, 3], "Lower H": [4, 4]}),
    ("date,11525500,11530000 / 2020-01-01,1950,20000 / 2020-01-02,1951,20001",
     {"11525500": [1950, 1951], "11530000": [20000, 20001]}),
    ("date,site 1,site 2 / 2020-01-01,5,7 / 2020-01-02,5,8", {"site 1": [5, 5], "site 2": [7, 8]}),
    ("date,variable,value / 2020-01-01,flow,5 / 2020-01-01,rain,0 / 2020-01-02,flow,6 / 2020-01-02,rain,1",
     {"flow": [5, 6], "rain": [0, 1]}),
    ("date,Q / 2020-01-04,4 / 2020-01-01,1 / 2020-01-02,2 / 2020-01-01,1 / 2020-01-02,", {"Q": [1, 2, nan, 4]}),
    ("year,month,day,h,min / 2020,1,1,5,3 / 2020,1,2,6,4", {"h": [5, 6], "min": [3, 4]}),
    ("date,Q / 2020-01-01 00:00,1 / 2020-01-01 01:00,2 / 2020-01-01 02:00,3 / 2020-01-01 03:00,4 / 2020-01-01 04:00,5 / "
     "2020-01-01 04:30,6 / 2020-01-01 05:00,7 / 2020-01-01 05:30,8", {"Q": [1, nan, 2, nan, 3, nan, 4, nan, 5, 6, 7, 8]}),
    ("Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,Annual / 2000,1,2,3,4,5,6,7,8,9,10,11,12,6.5 / "
     "2001,13,14,15,16,17,18,19,20,21,22,23,24,18.5", {"value": list(range(1, 25))}),
    ("YEAR,MONTH," + ",".join(f"FLOW{d}" for d in range(1, 32)) + " / 2021,2," + "1," * 28 + ",, / 2021,3" + ",2" * 31,
     {"FLOW": [1] * 28 + [2] * 31}),
]  # fmt: skip

# The text, what the message must say, and the options (if any) under which the first column is 1, 2, 3.
DOUBTS = [
    ("date,Q / 01/02/2020,1 / 02/02/2020,2 / 03/02/2020,3", "line 2.*data.date_order=dmy", {"date_order": "dmy"}),
    ("date,Q / 13-01-20,1 / 14-02-21,2 / 15-03-22,3", "data.date_order=ymd", None),
    ("date,Q / 2020-01-01,9 / 2020-01-02,2 / 2020-01-01,1 / 2020-01-03,3", "line 4.*line 2.*data.duplicates",
     {"duplicates": "last"}),
    ("t,Q / 2020-10-25 02:00,1 / 2020-10-25 02:00,2 / 2020-10-25 03:00,3", "line 3", {"timezone": "Europe/Berlin"}),
    ("date;Q / 2020-01-01;1,000 / 2020-01-02;2,000 / 2020-01-03;3,000", "line 2.*data.decimal", {"decimal": "comma"}),
    ("date;Q / 2020-01-01;950 / 2020-01-02;1.020", "line 3.*data.decimal", None),
    ("from,to,Q / 2020-01-01,2020-01-02,1 / 2020-01-02,2020-01-03,2 / 2020-01-03,2020-01-04,3", "data.date_column",
     {"date_column": "TO"}),
    ("date,Q / 2020-01-01,1 / 2020-01-02,2 / 2020-01-02 10:17,9 / 2020-01-03,3", "line 4.*data.off_step",
     {"off_step": "drop"}),
    ("date,who,Q / 2020-01-01,a,1 / 2020-01-02,a,2 / 2020-01-03,a,3 / 2020-01-01,b,4 / 2020-01-02,b,5",
     "data.station_column='who'", {"station_column": "who", "station": "a"}),
    ("date,Q / 2020~001,1 / 2020~002,2 / 2020~003,3", "line 2.*data.date_format", {"date_format": "%Y~%j"}),
    ("date,Q / 2020-01-01,1 / 2020-01-02,about 2 / 2020-01-03,3", "'about 2' on line 3", None),
    ("date,Q,rain / 2020-01-01,1,0 / 2020-01-02,<0.1,0 / 2020-01-03,3,0", "line 3.*data.missing", None),
    ("date;Q / 2020-01-01;1.5 / 2020-01-02;2,5 / 2020-01-03;3.5", "line 3.*decimal point", None),
    ("date,Q / 2020-02-28,1 / 2020-02-30,2 / 2020-03-01,3", "line 3: '2020-02-30' is not a date", None),
    ("date,Q / 2020-01-xx,1 / 2020-01-02,2 / 2020-01-03,3", "line 2.*not a date", None),
    ("date,Q / 2020-01-01,1 / ,2 / 2020-01-03,3", "line 3.*not a date", None),
    ("date,Q / 2020-01-01,1 / 2020-01-02;2 / 2020-01-03,3 / 2020-01-04,3", "line 3.*not a date", None),
    ("date,Q / 13/01/2020,1 / 01/14/2020,2 / 15/01/2020,3", "line 3.*not a date", None),
    ("date,Q / 2020-11-01,1 / 2020-12-01,2 / 13/01/2020,3", "line 4.*exchanged", None),
    ("date,Q / 2020-01-01,1,5 / 2020-01-02,2,5", "line 2.*3 cells", None),
    ("date,Q,flag / 2020-01-01,950,A / 2020-01-02,1,020,A / 2020-01-03,990,A", "line 3.*4 cells", None),
    ("date,Q,flag / 2020-01-01,950, / 2020-01-02,1,020, / 2020-01-03,990,", "line 3.*4 cells", None),
    ("date a b / 2020-01-01 1.5 10 / 2020-01-02 20 / 2020-01-03 13.25 7", "line 3.*blank", None),
    ("date,Q / 2020-01-01,1 / 2020-01-02,2 / 2200-01-03,3 / 2020-01-04,4", "line 4.*year", None),
    ("t,Q / 2020-01-01 00:00:00,1 / 2020-01-01 00:00:01,2 / 2020-01-01 00:00:02,3 / 2022-01-01 00:00:03,4",
     "line 5.*limit", None),
    ("date,value,unit / 2020-01-01,1,cfs / 2020-01-02,2,m3/s", "line 3.*unit changes", None),
    ("Year,Oct,Nov,Dec,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep / 2000" + ",1" * 12, "calendar year", None),
    ("date,Q / 2020-01-01,1", "data.step", None),
    ("flow,rain / 1950,1 / 1951,2 / 1952,0", "data.date_column", None),
    ("day,flow / 1,5 / 2,6 / 3,7", "data.date_column", None),
    ("date,Q / 2020-01-01, / 2020-01-02,-999", "no column of measurements", None),
    ("date,flow", "no rows of data", None),
    ("", "empty", None),
    ("<!DOCTYPE html><p>Not found", "web page", None),
]  # fmt: skip


def lines(text):
    return text.replace(" / ", "\n") + "\n"


@pytest.mark.parametrize(("name", "text"), DAILY)
def test_daily_layouts(read, name, text):
    frame = read(lines(text))
    assert frame.to_dict("list") == {name: [1.5, 2.5, 3.5]}
    assert list(frame.index) == list(pd.date_range("2020-01-13", periods=3))


@pytest.mark.parametrize(("step", "start", "text"), STEPS)
def test_steps(read, step, start, text):
    frame, expected = read(lines(text)), pd.date_range(start, periods=3, freq=step)
    assert frame.to_numpy().tolist() == [[1], [2], [3]]
    assert (list(frame.index), frame.index.freq) == (list(expected), expected.freq)


@pytest.mark.parametrize(("text", "expected"), COLUMNS)
def test_columns_and_values(read, text, expected):
    pd.testing.assert_frame_equal(read(lines(text)).reset_index(drop=True), pd.DataFrame(expected, dtype=float))


@pytest.mark.parametrize(("text", "message", "options"), DOUBTS)
def test_a_doubt_is_named_and_its_key_settles_it(read, text, message, options):
    with pytest.raises(TorchHydroError, match=message):
        read(lines(text))
    if options:
        assert read(lines(text), **options).iloc[:, 0].tolist() == [1, 2, 3]
