"""Reading AIS reports: tables, Parquet and raw NMEA, of any size."""
