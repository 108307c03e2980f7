// usage: check_coverage.ts LCOV_FILE
// Fails unless the tests ran at least 90% of the library's lines.
const LIBRARY = /^SF:.*\/(bootstrap|buffer|channel|codec|handler|internal|openssl|resolver)\//m;
const records = Deno.readTextFileSync(Deno.args[0]).split("end_of_record")
  .filter((record) => LIBRARY.test(record) && !/^SF:.*\/tests\//m.test(record));
const sum = (field: string): number =>
  records.reduce((total, record) => total + Number(record.match(`${field}:(\\d+)`)![1]), 0);
const percent = 100 * sum("LH") / sum("LF");

console.log(`Line coverage of the library: ${percent.toFixed(1)}% of ${sum("LF")} lines`);
Deno.exitCode = percent >= 90 ? 0 : 1;
