// Holds the core to the rules of AXI4-Lite with a master that dawdles, which the driver's never
// does. It writes a table row, reads it back, and has narrow and unaligned writes refused.
module bus_bench;
  localparam [1:0] OKAY = 2'b00, SLVERR = 2'b10;

  reg clk = 0, resetn = 0;
  reg awvalid = 0, wvalid = 0, bready = 0, arvalid = 0, rready = 0;
  reg [19:0] address;
  reg [31:0] wdata;
  reg [3:0] wstrb;
  wire awready, wready, bvalid, arready, rvalid;
  wire [1:0] bresp, rresp;
  wire [31:0] rdata;

  regcam_core core (
      .aclk(clk),
      .aresetn(resetn),
      .s_axi_awaddr(address),
      .s_axi_awvalid(awvalid),
      .s_axi_awready(awready),
      .s_axi_wdata(wdata),
      .s_axi_wstrb(wstrb),
      .s_axi_wvalid(wvalid),
      .s_axi_wready(wready),
      .s_axi_bresp(bresp),
      .s_axi_bvalid(bvalid),
      .s_axi_bready(bready),
      .s_axi_araddr(address),
      .s_axi_arvalid(arvalid),
      .s_axi_arready(arready),
      .s_axi_rdata(rdata),
      .s_axi_rresp(rresp),
      .s_axi_rvalid(rvalid),
      .s_axi_rready(rready)
  );

  // Each round: a word of the row, a refused write over it, the command and ticket that store
  // the row, the same two that read it, and the read of that word.
  localparam ROUNDS = 200, LAST_STEP = 6;
  integer round = 0, step = 0, cycle = 0;
  reg [31:0] word = 1;
  reg address_sent = 0, data_sent = 0, is_answered = 0;
  wire reads = step == LAST_STEP;
  wire answers = reads ? rvalid : bvalid;

  always @* begin
    wstrb = step == 1 && round[0] ? 4'b0111 : 4'b1111;
    case (step)
      0: {address, wdata} = {20'h00100, word};
      1: {address, wdata} = {round[0] ? 20'h00100 : 20'h00102, ~word};
      2, 4: {address, wdata} = {20'h0012C, step == 2, round[1], 24'd0, round[7:2]};
      3, 5: {address, wdata} = {20'h00130, 32'd8 * round + step};
      default: {address, wdata} = {20'h000C0, 32'd0};
    endcase
  end

  always #1 clk <= !clk;

  always @(posedge clk) begin
    cycle  <= cycle + 1;
    resetn <= 1;
    bready <= $random % 3 == 0;
    rready <= $random % 3 == 0;
    if (resetn && !address_sent && $random % 3 == 0) {arvalid, awvalid} <= {reads, !reads};
    if (resetn && !data_sent && !reads && $random % 3 == 0) wvalid <= 1;
    if (awvalid && awready || arvalid && arready) {arvalid, awvalid, address_sent} <= 3'b001;
    if (wvalid && wready) {wvalid, data_sent} <= 2'b01;

    is_answered <= answers;
    if (resetn) begin
      if (reads ? bvalid : rvalid) $fatal(1, "an answer to nothing");
      if (is_answered && !answers) $fatal(1, "an answer was withdrawn");
      if (answers && !(address_sent && (reads || data_sent))) $fatal(1, "an answer came too early");
      if (bvalid && bresp != (step == 1 ? SLVERR : OKAY)) $fatal(1, "a wrong response to a write");
      if (rvalid && {rresp, rdata} != {OKAY, word}) $fatal(1, "read %h for %h", rdata, word);
    end
    if (bvalid && bready || rvalid && rready) begin
      {address_sent, data_sent, is_answered} <= 0;
      step <= reads ? 0 : step + 1;
      if (reads) {round, word} <= {round + 32'd1, $random};
    end
    if (cycle > 1000 * ROUNDS) $fatal(1, "the core hangs");
    if (round == ROUNDS) $finish;
  end
endmodule
