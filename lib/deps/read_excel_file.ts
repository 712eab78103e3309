export { default as readXlsxFile } from "npm:read-excel-file@9.3.17/universal";
