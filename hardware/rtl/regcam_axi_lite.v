// An AXI4-Lite slave that turns transfers into strobes. No output depends directly on an input.
//
// Only whole, aligned words can be written or read. Anything else has no effect and gets SLVERR.
module regcam_axi_lite (
    input wire clk,
    input wire reset,

    input wire [1:0] awaddr,  // the low bits
    input wire awvalid,
    output wire awready,
    input wire [3:0] wstrb,
    input wire wvalid,
    output reg wready,
    output reg [1:0] bresp,
    output reg bvalid,
    input wire bready,
    input wire [19:0] araddr,
    input wire arvalid,
    output reg arready,
    output reg [31:0] rdata,
    output reg [1:0] rresp,
    output reg rvalid,
    input wire rready,

    output wire write,  // the master's address and data are valid now
    output reg [19:2] read_address,
    input wire [31:0] read_data  // a cycle after its address
);
  localparam [1:0] OKAY = 2'b00, SLVERR = 2'b10;

  wire is_whole = wstrb == 4'b1111 && awaddr == 0;
  assign awready = wready;
  assign write = wready && is_whole;

  always @(posedge clk) begin
    wready <= awvalid && wvalid && !wready && (!bvalid || bready);
    if (bready) bvalid <= 0;
    if (wready) begin
      bvalid <= 1;
      bresp  <= is_whole ? OKAY : SLVERR;
    end
    if (reset) {wready, bvalid} <= 0;
  end

  reg  has_data;
  wire accepts = arvalid && !arready && !has_data && (!rvalid || rready);

  always @(posedge clk) begin
    arready  <= accepts;
    has_data <= arready;
    if (accepts) read_address <= araddr[19:2];
    if (arready) rresp <= araddr[1:0] == 0 ? OKAY : SLVERR;
    if (rready) rvalid <= 0;
    if (has_data) {rvalid, rdata} <= {1'b1, read_data};
    if (reset) {arready, has_data, rvalid} <= 0;
  end
endmodule
