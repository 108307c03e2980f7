import { whole } from "./harness.ts";
import { middle, type Results } from "./race.ts";

/** Draws rates as horizontal bars, with Sluice's in colour. */
export function drawChart(title: string, results: Results): string {
  const bars = [...results].map(([name, rounds]) => ({ name, rate: middle(rounds, "rate") }));
  bars.sort((a, b) => b.rate - a.rate);
  const height = 56 + 30 * bars.length;
  const rows = bars.map(({ name, rate }, i) => {
    const y = 44 + 30 * i;
    const width = Math.round(420 * rate / bars[0].rate);
    return `<text x="112" y="${y + 15}" text-anchor="end">${name}</text>` +
      `<rect x="122" y="${y}" width="${width}" height="21" fill="${
        name.startsWith("Sluice") ? "#0b6bcb" : "#a9b1ba"
      }"/>` +
      `<text x="${130 + width}" y="${y + 15}">${whole(rate)}</text>`;
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="640" height="${height}" role="img" font-family="sans-serif" font-size="14">`,
    `<title>${title}</title><rect width="640" height="${height}" fill="#fff"/>`,
    `<text x="16" y="26" font-weight="bold">${title}</text>`,
    ...rows,
    "</svg>\n",
  ].join("\n");
}
