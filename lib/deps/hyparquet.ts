export { parquetMetadataAsync, parquetRead, parquetSchema } from "npm:hyparquet@1.33.0";
export type { AsyncBuffer, FileMetaData, SchemaTree } from "npm:hyparquet@1.33.0";
export { compressors } from "npm:hyparquet-compressors@1.1.2";
