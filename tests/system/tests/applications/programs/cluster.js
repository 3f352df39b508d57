// With no argument, serves from two workers. With a host, asks which of them answer.
const cluster = require("cluster");
const http = require("http");

const [host] = process.argv.slice(2);
if (host) {
  for (let n = 0; n < 20; n++) {
    http.get({ host, port: 8000, agent: false }, (response) => response.on("data", (line) => process.stdout.write(line)));
  }
} else if (cluster.isPrimary) {
  let waiting = 2;
  cluster.on("listening", () => --waiting || console.log("all listening"));
  cluster.fork();
  cluster.fork();
} else {
  http.createServer((request, response) => response.end(`${cluster.worker.id} ${request.socket.remoteAddress}\n`)).listen(8000);
}
