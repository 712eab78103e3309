export { decode as decodePng } from "npm:fast-png@8.0.0";
