// Grafana's Dashboard type leaves each panel's options open, since they belong to its plugin. This
// ties them to the plugins' own published types, so that a misspelled option is an error too.

import type { DataQuery, GraphFieldConfig, TableFieldOptions } from "@grafana/schema";
import type * as Stat from "@grafana/schema/dist/esm/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen";
import type * as Table from "@grafana/schema/dist/esm/raw/composable/table/panelcfg/x/TablePanelCfg_types.gen";
import type * as TimeSeries from "@grafana/schema/dist/esm/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen";
import type * as Grafana from "@grafana/schema/dist/esm/raw/dashboard/x/Dashboard_types.gen";

// The package has no type for this data source, so these five fields are ours to get right.
interface PrometheusQuery extends DataQuery {
  expr: string;
  legendFormat?: string;
  format?: "table";
  instant: boolean;
  range: boolean;
}

interface Defaults<Custom> extends Omit<Grafana.FieldConfig, "custom"> {
  custom?: Custom;
}

interface Fields<Custom> extends Omit<Grafana.FieldConfigSource, "defaults"> {
  defaults: Defaults<Custom>;
}

interface Panel<Type, Options, Custom> extends Omit<Grafana.Panel, "type" | "options" | "fieldConfig" | "targets"> {
  type: Type;
  options: Options;
  fieldConfig: Fields<Custom>;
  targets: PrometheusQuery[];
}

export interface Checked extends Omit<Grafana.Dashboard, "panels"> {
  panels: Array<
    | Grafana.RowPanel
    | Panel<"stat", Stat.Options, never>
    | Panel<"table", Table.Options, TableFieldOptions>
    | Panel<"timeseries", TimeSeries.Options, GraphFieldConfig>
  >;
}
