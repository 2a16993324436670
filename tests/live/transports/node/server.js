// A node-opcua server on loopback. Usage: node server.js CERTIFICATE_FOLDER PORT
// It prints one line of JSON when ready, then answers each line [command, ...arguments] on its
// standard input with another, and ends when that input does.
"use strict";

// node-opcua looks up the machine's name as it loads, which could ask a name server.
require("os").hostname = () => "localhost";
const answer = (value) => process.stdout.write(`${JSON.stringify(value ?? null)}\n`);
console.log = console.error;

const { X509Certificate } = require("crypto");
const fs = require("fs");
const path = require("path");
const readline = require("readline");
const ua = require("node-opcua");

async function main(folder, port) {
  const certificates = (name) =>
    new ua.OPCUACertificateManager({
      rootFolder: path.join(folder, name),
      automaticallyAcceptUnknownCertificate: false,
    });
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(port),
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    serverCertificateManager: certificates("server"),
    userCertificateManager: certificates("users"),
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const plant = space.registerNamespace("urn:test:plant"); // ns=2
  const find = (name) => space.findNode(`ns=2;s=${name}`);

  const faults = [];
  let dropOnWrite = false;
  server.on("response", ({ responseHeader: { serviceResult } }) => {
    if (serviceResult.isNotGood()) faults.push(serviceResult.name);
  });
  server.on("request", (request, channel) => {
    if (dropOnWrite && request instanceof ua.WriteRequest) channel.abruptlyInterrupt();
  });

  const commands = {
    set(name, value, dataType = "Double", status = 0) {
      const rank = Array.isArray(value) ? (Array.isArray(value[0]) ? 2 : 1) : -1;
      const node =
        find(name) ??
        plant.addVariable({
          organizedBy: space.rootFolder.objects,
          nodeId: `s=${name}`,
          browseName: name,
          dataType,
          valueRank: rank,
        });
      const variant = {
        dataType,
        arrayType: ua.VariantArrayType[{ "-1": "Scalar", 1: "Array", 2: "Matrix" }[rank]],
        dimensions: rank === 2 ? [value.length, value[0].length] : null,
        value: rank === 2 ? value.flat() : value,
      };
      node.setValueFromSource(variant, ua.getStatusCodeFromCode(status));
    },
    get(name) {
      const { value } = find(name).readValue().value;
      return value.length === undefined ? value : Array.from(value);
    },
    state: (name) => server.engine.setServerState(ua.ServerState[name]),
    limits(maxNodesPerRead, maxNodesPerWrite) {
      const limits = server.engine.serverCapabilities.operationLimits;
      Object.assign(limits, { maxNodesPerRead, maxNodesPerWrite });
    },
    drop() {
      for (const endpoint of server.endpoints) endpoint.getChannels().forEach((channel) => channel.abruptlyInterrupt());
    },
    lock(name, locked) {
      find(name).userAccessLevel = find(name).accessLevel = locked ? 1 : 3;
    },
    faults: () => faults.splice(0),
    dropOnWrite(on) {
      dropOnWrite = on;
    },
    trust: (file) => server.serverCertificateManager.trustCertificate(new X509Certificate(fs.readFileSync(file)).raw),
  };

  await server.start();
  answer(server.certificateFile);
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [command, ...values] = JSON.parse(line);
    answer(await commands[command](...values));
  }
}

main(...process.argv.slice(2)).then(
  () => process.exit(0),
  (error) => {
    console.error(error);
    process.exit(1);
  },
);
