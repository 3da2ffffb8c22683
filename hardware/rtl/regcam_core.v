// The RegCAM core: two table banks and a walker, behind one AXI4-Lite window of 1 MiB.
// docs/hardware.md has the register map.
//
// Every word has one writer, the host or the core, and reading changes nothing. The host asks for
// work by advancing a count or a ticket, and the core answers by advancing its own to match.
module regcam_core #(
    parameter DEPTH = 64,  // rows in each table bank: a multiple of 32, from 64
    parameter ID_BITS = 12,  // 4 to 24; a key has ID_BITS + 2 * QUEUES + 57 bits
    parameter QUEUES = 1,  // 1 to 4
    parameter WAYS = 4,  // 1, 2 or 4
    parameter FLOWS = 8,  // a power of two, 2 to 64
    parameter BUFFER_BYTES = 16384,  // a power of two, 256 to 262144
    parameter EVENTS = 1024  // a power of two, 16 to 65536
) (
    input wire aclk,
    input wire aresetn,

    input wire [19:0] s_axi_awaddr,
    input wire s_axi_awvalid,
    output wire s_axi_awready,
    input wire [31:0] s_axi_wdata,
    input wire [3:0] s_axi_wstrb,
    input wire s_axi_wvalid,
    output wire s_axi_wready,
    output wire [1:0] s_axi_bresp,
    output wire s_axi_bvalid,
    input wire s_axi_bready,
    input wire [19:0] s_axi_araddr,
    input wire s_axi_arvalid,
    output wire s_axi_arready,
    output wire [31:0] s_axi_rdata,
    output wire [1:0] s_axi_rresp,
    output wire s_axi_rvalid,
    input wire s_axi_rready
);
  localparam KEY_BITS = ID_BITS + 2 * QUEUES + 57;
  localparam DECISION_BITS = 32 * WAYS + 3;
  localparam ROW_BITS = DECISION_BITS + 2 * KEY_BITS;
  localparam ADDRESS_BITS = $clog2(BUFFER_BYTES);
  localparam EVENT_BITS = $clog2(EVENTS);

  wire reset = !aresetn;
  wire write;
  wire [19:2] read_address;
  wire [31:0] read_data;

  regcam_axi_lite axi (
      .clk(aclk),
      .reset(reset),
      .awaddr(s_axi_awaddr[1:0]),
      .awvalid(s_axi_awvalid),
      .awready(s_axi_awready),
      .wstrb(s_axi_wstrb),
      .wvalid(s_axi_wvalid),
      .wready(s_axi_wready),
      .bresp(s_axi_bresp),
      .bvalid(s_axi_bvalid),
      .bready(s_axi_bready),
      .araddr(s_axi_araddr),
      .arvalid(s_axi_arvalid),
      .arready(s_axi_arready),
      .rdata(s_axi_rdata),
      .rresp(s_axi_rresp),
      .rvalid(s_axi_rvalid),
      .rready(s_axi_rready),
      .write(write),
      .read_address(read_address),
      .read_data(read_data)
  );

  // ---- What the host writes

  // Words 0 to 10 are a row: value (3), mask (3), stride, and next states (4). Word 11 is the
  // table command. Bits that this geometry has no use for are dropped.
  /* verilator lint_off UNUSEDSIGNAL */
  reg [383:0] staged;
  /* verilator lint_on UNUSEDSIGNAL */
  reg [31:0] table_ticket, events_taken, jobs_posted, reset_ticket;
  integer word;

  always @(posedge aclk) begin
    if (write) begin
      for (word = 0; word < 12; word = word + 1)
        if (s_axi_awaddr == {14'h004, word[3:0], 2'b00}) staged[32*word+:32] <= s_axi_wdata;
      if (s_axi_awaddr == 20'h00130) table_ticket <= s_axi_wdata;
      if (s_axi_awaddr == 20'h00140) events_taken <= s_axi_wdata;
      if (s_axi_awaddr == 20'h00144) jobs_posted <= s_axi_wdata;
      if (s_axi_awaddr == 20'h00148) reset_ticket <= s_axi_wdata;
    end
    if (reset) {table_ticket, events_taken, jobs_posted, reset_ticket} <= 0;
  end

  // ---- Tables

  reg [31:0] table_done;
  wire has_command = table_ticket != table_done;
  wire command_writes = staged[383];
  wire command_bank = staged[382];
  always @(posedge aclk) table_done <= reset ? 0 : table_ticket;

  wire [1:0] search, hits;
  wire [KEY_BITS-1:0] key;
  wire [ROW_BITS-1:0] rows_read[0:1];
  wire [DECISION_BITS-1:0] decisions[0:1];

  genvar bank;
  generate
    for (bank = 0; bank < 2; bank = bank + 1) begin : banks
      wire is_commanded = has_command && command_bank == bank;
      regcam_table #(
          .DEPTH(DEPTH),
          .KEY_BITS(KEY_BITS),
          .ID_BITS(ID_BITS),
          .DECISION_BITS(DECISION_BITS)
      ) rows (
          .clk(aclk),
          .row(staged[352+:$clog2(DEPTH)]),
          .write(is_commanded && command_writes),
          .write_data({staged[192+:3], staged[224+:32*WAYS], staged[96+:KEY_BITS], staged[0+:KEY_BITS]}),
          .read(is_commanded && !command_writes),
          .read_data(rows_read[bank]),
          .search(search[bank]),
          .key(key),
          .hit(hits[bank]),
          .decision(decisions[bank])
      );
    end
  endgenerate

  reg [511:0] row_out;
  always @* begin
    row_out = 0;
    {row_out[192+:3], row_out[224+:32*WAYS], row_out[96+:KEY_BITS], row_out[0+:KEY_BITS]} = rows_read[command_bank];
  end

  // ---- The descriptor ring, the payloads and the walker

  reg [31:0] reset_done, jobs_started, jobs_done;
  wire abandons = reset || reset_ticket != reset_done;
  always @(posedge aclk) reset_done <= reset ? 0 : reset_ticket;

  wire job_taken, job_done;
  wire [31:0] next_job = jobs_started + {31'd0, job_taken};
  reg job_valid;
  /* verilator lint_off UNUSEDSIGNAL */
  wire [63:0] descriptor;
  /* verilator lint_on UNUSEDSIGNAL */

  genvar half;
  generate
    for (half = 0; half < 2; half = half + 1) begin : ring
      regcam_ram ram (
          .clk(aclk),
          .write(write && s_axi_awaddr[19:11] == 9'h002 && s_axi_awaddr[2] == half),
          .write_address(s_axi_awaddr[10:3]),
          .write_data(s_axi_wdata),
          .read_address(next_job[7:0]),
          .read_data(descriptor[32*half+:32])
      );
    end
  endgenerate

  always @(posedge aclk) begin
    job_valid <= next_job != jobs_posted && !abandons;
    jobs_started <= abandons ? jobs_posted : next_job;
    jobs_done <= abandons ? jobs_posted : jobs_done + {31'd0, job_done};
    if (reset) {jobs_started, jobs_done} <= 0;
  end

  wire [ADDRESS_BITS-1:0] fetch_address;
  wire [55:0] fetched;

  regcam_buffer #(
      .ADDRESS_BITS(ADDRESS_BITS)
  ) buffer (
      .clk(aclk),
      .write(write && s_axi_awaddr[19:18] == 2'b01),
      .write_address(s_axi_awaddr[ADDRESS_BITS-1:2]),
      .write_data(s_axi_wdata),
      .read_address(fetch_address),
      .read_data(fetched)
  );

  wire answering_bank, looked_up, event_valid;
  wire [2:0] stride;
  wire [63:0] event_data;

  regcam_walker #(
      .ID_BITS(ID_BITS),
      .QUEUES(QUEUES),
      .WAYS(WAYS),
      .FLOWS(FLOWS),
      .ADDRESS_BITS(ADDRESS_BITS)
  ) walker (
      .clk(aclk),
      .reset(abandons),
      .job_valid(job_valid),
      .job_taken(job_taken),
      .job_slot(jobs_started[7:0]),
      .job_bank(descriptor[63]),
      .job_status(descriptor[52+:2*QUEUES]),
      .job_counting(descriptor[26+:QUEUES]),
      .job_column(descriptor[25:24]),
      .job_id(descriptor[0+:ID_BITS]),
      .job_address(descriptor[32+:ADDRESS_BITS]),
      .fetch_address(fetch_address),
      .fetched(fetched),
      .search(search),
      .key(key),
      .answering_bank(answering_bank),
      .hit(hits[answering_bank]),
      .decision(decisions[answering_bank]),
      .looked_up(looked_up),
      .stride(stride),
      .event_valid(event_valid),
      .event_data(event_data),
      .job_done(job_done)
  );

  // ---- The event queue. When it is full, events are counted and dropped: the walker never stalls.

  reg [31:0] events_written, events_lost;
  wire is_full = events_written - events_taken >= EVENTS;
  wire [63:0] event_read;

  regcam_ram #(
      .ADDRESS_BITS(EVENT_BITS),
      .WIDTH(64)
  ) events (
      .clk(aclk),
      .write(event_valid && !is_full),
      .write_address(events_written[EVENT_BITS-1:0]),
      .write_data(event_data),
      .read_address(read_address[3+:EVENT_BITS]),
      .read_data(event_read)
  );

  always @(posedge aclk) begin
    if (event_valid && is_full) events_lost <= events_lost + 1;
    if (event_valid && !is_full) events_written <= events_written + 1;
    if (abandons) events_written <= events_taken;
    if (reset) {events_written, events_lost} <= 0;
  end

  // ---- Counters: busy cycles, then lookups by their stride

  reg [255:0] counters;
  integer counter;

  always @(posedge aclk) begin
    for (counter = 0; counter < 8; counter = counter + 1)
      if (counter == 0 ? jobs_done != jobs_posted : looked_up && stride == counter[2:0])
        counters[32*counter+:32] <= counters[32*counter+:32] + 1;
    if (reset) counters <= 0;
  end

  // ---- What the host reads

  reg [31:0] register;
  always @(posedge aclk)
    casez ({read_address, 2'b00})
      20'h00000: register <= 32'h4D414352;  // "RCAM"
      20'h00004: register <= 1;  // the version of this interface
      20'h00008: register <= DEPTH;
      20'h0000C: register <= ID_BITS;
      20'h00010: register <= QUEUES;
      20'h00014: register <= WAYS;
      20'h00018: register <= FLOWS;
      20'h0001C: register <= BUFFER_BYTES;
      20'h00020: register <= EVENTS;
      20'h00040: register <= jobs_done;
      20'h00044: register <= events_written;
      20'h00048: register <= events_lost;
      20'h0004C: register <= table_done;
      20'h00050: register <= reset_done;
      {12'h000, 8'b100?_????} : register <= counters[32*read_address[4:2]+:32];
      {12'h000, 8'b11??_????} : register <= row_out[32*read_address[5:2]+:32];
      default: register <= 0;
    endcase

  assign read_data = read_address[19] ? event_read[32*read_address[2]+:32] : register;
endmodule
