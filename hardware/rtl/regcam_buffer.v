// The payload buffer: written a word at a time, and read 7 bytes at a time from any address.
//
// Words are dealt out to four RAMs in turn, so four words in a row can be read in one cycle.
module regcam_buffer #(
    parameter ADDRESS_BITS = 14
) (
    input wire clk,
    input wire write,
    input wire [ADDRESS_BITS-1:2] write_address,
    input wire [31:0] write_data,
    input wire [ADDRESS_BITS-1:0] read_address,
    output wire [55:0] read_data  // a cycle later, the first byte lowest
);
  wire [127:0] words;
  wire [ADDRESS_BITS-1:4] line = read_address[ADDRESS_BITS-1:4];
  // The RAMs before the first word's give their word of the next line.
  wire [3:0] is_behind = ~(4'b1111 << read_address[3:2]);

  genvar lane;
  generate
    for (lane = 0; lane < 4; lane = lane + 1) begin : lanes
      regcam_ram #(
          .ADDRESS_BITS(ADDRESS_BITS - 4)
      ) ram (
          .clk(clk),
          .write(write && write_address[3:2] == lane),
          .write_address(write_address[ADDRESS_BITS-1:4]),
          .write_data(write_data),
          .read_address(is_behind[lane] ? line + 1'b1 : line),
          .read_data(words[32*lane+:32])
      );
    end
  endgenerate

  reg [3:0] first_byte;
  always @(posedge clk) first_byte <= read_address[3:0];

  wire [175:0] wrapped = {words[47:0], words};
  assign read_data = wrapped[{1'b0, first_byte, 3'b000}+:56];
endmodule
