// Takes up to FLOWS jobs through their payloads at once, a lookup in every cycle.
//
// A flow's next key depends on its last lookup, and one turn takes five cycles:
//
//   0  read the next 7 bytes      1  form the key      2  search the TCAM
//   3  read the decision          4  move on, report, and queue up for the next turn
//
// so flows take turns, and five or more of them keep the TCAM busy. A job is a run of pieces,
// each behind a 3-byte header. Reading a header takes a turn without a lookup.
module regcam_walker #(
    parameter ID_BITS = 12,
    parameter QUEUES = 1,
    parameter WAYS = 1,
    parameter FLOWS = 8,
    parameter ADDRESS_BITS = 14
) (
    input wire clk,
    input wire reset,

    input wire job_valid,
    output wire job_taken,
    input wire [7:0] job_slot,
    input wire job_bank,
    input wire [2*QUEUES-1:0] job_status,
    input wire [QUEUES-1:0] job_counting,
    input wire [1:0] job_column,
    input wire [ID_BITS-1:0] job_id,
    input wire [ADDRESS_BITS-1:0] job_address,

    output wire [ADDRESS_BITS-1:0] fetch_address,
    input wire [55:0] fetched,

    output reg [1:0] search,  // a bit for each table bank
    output reg [ID_BITS+2*QUEUES+56:0] key,
    output wire answering_bank,
    input wire hit,
    input wire [32*WAYS+2:0] decision,

    output wire looked_up,
    output wire [2:0] stride,
    output wire event_valid,
    output reg [63:0] event_data,
    output wire job_done
);
  // A flow is {slot, bank, status, counting, column, id, is_last, left, address}. `left` counts the
  // bytes that remain of the piece, and is 0 before a header.
  localparam LEFT = ADDRESS_BITS;
  localparam IS_LAST = LEFT + ADDRESS_BITS;
  localparam ID = IS_LAST + 1;
  localparam COLUMN = ID + ID_BITS;
  localparam COUNTING = COLUMN + 2;
  localparam STATUS = COUNTING + QUEUES;
  localparam BANK = STATUS + 2 * QUEUES;
  localparam SLOT = BANK + 1;
  localparam FLOW_BITS = SLOT + 8;
  localparam TURN_BITS = $clog2(FLOWS);
  localparam [ADDRESS_BITS-1:0] HEADER_BYTES = 3;

  reg [FLOW_BITS-1:0] flow1, flow2, flow3, flow4;
  reg [4:1] valid;
  reg [4:2] is_header;

  // Cycle 0: a new job if there is room for one, or else the flow that has waited longest.
  reg [FLOW_BITS-1:0] waiting[0:FLOWS-1];
  reg [TURN_BITS:0] queued, served, active;
  wire has_waiting = queued != served;
  assign job_taken = job_valid && !active[TURN_BITS];
  wire [FLOW_BITS-1:0] flow0 = job_taken
      ? {job_slot, job_bank, job_status, job_counting, job_column, job_id, {ADDRESS_BITS + 1{1'b0}}, job_address}
      : waiting[served[TURN_BITS-1:0]];
  assign fetch_address = flow0[0+:ADDRESS_BITS];

  // Cycle 1. Entries of several bytes apply only while 7 remain: the key has a bit to say so.
  wire [ADDRESS_BITS-1:0] left1 = flow1[LEFT+:ADDRESS_BITS];
  wire at_header = left1 == 0;

  always @(posedge clk) begin
    flow1 <= flow0;
    key <= {flow1[ID+:ID_BITS], flow1[STATUS+:2*QUEUES], left1 >= 7, fetched};
    search <= valid[1] && !at_header ? {flow1[BANK], !flow1[BANK]} : 2'b00;
    flow2 <= !at_header ? flow1
        : {flow1[FLOW_BITS-1:ID], fetched[23], fetched[0+:ADDRESS_BITS], flow1[0+:ADDRESS_BITS] + HEADER_BYTES};
    flow3 <= flow2;
    flow4 <= flow3;
    is_header <= {is_header[3:2], at_header};
  end

  // Cycle 4. The state's column picks one of the consolidated next states.
  reg [31:0] next;
  integer way;
  always @* begin
    next = decision[31:0];
    for (way = 1; way < WAYS; way = way + 1) if (flow4[COLUMN+:2] == way[1:0]) next = decision[32*way+:32];
  end

  assign answering_bank = flow4[BANK];
  assign stride = decision[32*WAYS+:3];
  wire [ADDRESS_BITS-1:0] step = {{ADDRESS_BITS - 3{1'b0}}, stride};
  wire [ADDRESS_BITS-1:0] left4 = flow4[LEFT+:ADDRESS_BITS];
  wire [ADDRESS_BITS-1:0] left = left4 - step;

  wire is_broken = is_header[4] ? left4 == 0 : !hit || stride == 0 || step > left4;
  assign looked_up = valid[4] && !is_header[4] && !is_broken;
  wire acts = next[30];
  // The job's queue status holds only as long as the same queues are counting.
  wire halts = next[31] || next[26+:QUEUES] != flow4[COUNTING+:QUEUES];
  wire ends_piece = left == 0 || halts;
  assign job_done = valid[4] && is_broken || looked_up && (halts || left == 0 && flow4[IS_LAST]);
  assign event_valid = job_done || looked_up && (acts || ends_piece);

  always @* begin
    event_data = {flow4[SLOT+:8], 2'b00, is_broken, ends_piece, 20'd0, next};
    event_data[32+:ADDRESS_BITS] = left;
  end

  wire goes_on = valid[4] && !job_done;
  always @(posedge clk)
    if (goes_on)
      waiting[queued[TURN_BITS-1:0]] <= is_header[4] ? flow4
          : {flow4[FLOW_BITS-1:COUNTING], next[25:24], next[0+:ID_BITS], flow4[IS_LAST], left, flow4[0+:ADDRESS_BITS] + step};

  always @(posedge clk) begin
    valid <= {valid[3:1], job_taken || has_waiting};
    if (goes_on) queued <= queued + 1'b1;
    if (has_waiting && !job_taken) served <= served + 1'b1;
    if (job_taken != job_done) active <= job_taken ? active + 1'b1 : active - 1'b1;
    if (reset) begin
      valid  <= 0;
      queued <= 0;
      served <= 0;
      active <= 0;
    end
  end
endmodule
