// A ternary CAM in registers, with its priority encoder: the lowest matching row wins.
//
// Rows come in blocks of 32. Each block has an index word, which holds what its rows have in
// common in the key's top INDEX_BITS, and is searched only if the key matches that. Most blocks
// thus stay quiet in a lookup. Writing a block's first row starts its index word afresh, so rows
// are written in rising order.
//
// No row is ever marked invalid. A table ends in rows that match every key of its states, so
// whatever lies behind it never wins.
module regcam_tcam #(
    parameter DEPTH = 64,
    parameter WIDTH = 72,
    parameter INDEX_BITS = 12
) (
    input wire clk,

    input wire [$clog2(DEPTH)-1:0] row,
    input wire write,
    input wire [WIDTH-1:0] write_value,
    input wire [WIDTH-1:0] write_mask,  // 1 where the key has to equal the value
    input wire read,
    output reg [WIDTH-1:0] read_value,
    output reg [WIDTH-1:0] read_mask,

    // The answer follows a cycle after the key.
    input wire search,
    input wire [WIDTH-1:0] key,
    output wire hit,
    output wire [$clog2(DEPTH)-1:0] hit_row
);
  localparam BLOCKS = DEPTH / 32;
  localparam BLOCK_BITS = $clog2(BLOCKS);

  (* mem2reg *) reg [WIDTH-1:0] values[0:DEPTH-1];
  (* mem2reg *) reg [WIDTH-1:0] masks[0:DEPTH-1];
  (* mem2reg *) reg [INDEX_BITS-1:0] index_values[0:BLOCKS-1];
  (* mem2reg *) reg [INDEX_BITS-1:0] index_masks[0:BLOCKS-1];

  wire [BLOCK_BITS-1:0] block = row[5+:BLOCK_BITS];
  wire [INDEX_BITS-1:0] top_value = write_value[WIDTH-1-:INDEX_BITS];
  wire [INDEX_BITS-1:0] top_mask = write_mask[WIDTH-1-:INDEX_BITS];

  always @(posedge clk) begin
    if (write) begin
      values[row] <= write_value;
      masks[row] <= write_mask;
      index_values[block] <= top_value;
      index_masks[block] <= row[4:0] == 0 ? top_mask
          : top_mask & index_masks[block] & ~(top_value ^ index_values[block]);
    end
    if (read) begin
      read_value <= values[row];
      read_mask  <= masks[row];
    end
  end

  // The first block with a match, and its 32 match lines.
  function [BLOCK_BITS+31:0] first_block(input [WIDTH-1:0] wanted);
    integer b, r;
    reg [BLOCK_BITS-1:0] number;
    reg [31:0] lines;
    begin
      number = 0;
      lines  = 0;
      for (b = 0; b < BLOCKS; b = b + 1)
        if (lines == 0 && ((wanted[WIDTH-1-:INDEX_BITS] ^ index_values[b]) & index_masks[b]) == 0) begin
          number = b[BLOCK_BITS-1:0];
          for (r = 0; r < 32; r = r + 1) lines[r] = ((wanted ^ values[32*b+r]) & masks[32*b+r]) == 0;
        end
      first_block = {number, lines};
    end
  endfunction

  reg [BLOCK_BITS+31:0] found;
  always @(posedge clk) if (search) found <= first_block(key);

  wire [31:0] first_line = found[31:0] & -found[31:0];
  assign hit = |found[31:0];
  assign hit_row = {
    found[32+:BLOCK_BITS],
    |(first_line & 32'hFFFF0000),
    |(first_line & 32'hFF00FF00),
    |(first_line & 32'hF0F0F0F0),
    |(first_line & 32'hCCCCCCCC),
    |(first_line & 32'hAAAAAAAA)
  };
endmodule
