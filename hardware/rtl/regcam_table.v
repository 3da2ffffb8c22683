// One table bank: a TCAM, and a decision beside each of its rows.
module regcam_table #(
    parameter DEPTH = 64,
    parameter KEY_BITS = 72,
    parameter ID_BITS = 12,
    parameter DECISION_BITS = 35
) (
    input wire clk,

    // A row is {decision, mask, value}. What is read follows a cycle later.
    input wire [$clog2(DEPTH)-1:0] row,
    input wire write,
    input wire [DECISION_BITS+2*KEY_BITS-1:0] write_data,
    input wire read,
    output wire [DECISION_BITS+2*KEY_BITS-1:0] read_data,

    // The answer follows two cycles after the key.
    input wire search,
    input wire [KEY_BITS-1:0] key,
    output reg hit,
    output reg [DECISION_BITS-1:0] decision
);
  wire tcam_hit;
  wire [$clog2(DEPTH)-1:0] hit_row;

  regcam_tcam #(
      .DEPTH(DEPTH),
      .WIDTH(KEY_BITS),
      .INDEX_BITS(ID_BITS)
  ) tcam (
      .clk(clk),
      .row(row),
      .write(write),
      .write_value(write_data[0+:KEY_BITS]),
      .write_mask(write_data[KEY_BITS+:KEY_BITS]),
      .read(read),
      .read_value(read_data[0+:KEY_BITS]),
      .read_mask(read_data[KEY_BITS+:KEY_BITS]),
      .search(search),
      .key(key),
      .hit(tcam_hit),
      .hit_row(hit_row)
  );

  reg [DECISION_BITS-1:0] decisions[0:DEPTH-1];
  reg [DECISION_BITS-1:0] read_decision;
  assign read_data[2*KEY_BITS+:DECISION_BITS] = read_decision;

  always @(posedge clk) begin
    if (write) decisions[row] <= write_data[2*KEY_BITS+:DECISION_BITS];
    else if (read) read_decision <= decisions[row];
  end

  always @(posedge clk) begin
    hit <= tcam_hit;
    decision <= decisions[hit_row];
  end
endmodule
