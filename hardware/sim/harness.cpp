// An AXI4-Lite master and a clock for the Verilated core, as a library that the driver loads.

#include <cstddef>
#include <cstdint>

#include "Vregcam_core.h"
#include "verilated.h"

namespace {

// A transfer takes 2 to 4 cycles. One that the core never answers ends as on PCI Express: a write
// is lost, and a read gives all ones.
constexpr int MOST_CYCLES = 64;

VerilatedContext *prepare(VerilatedContext &context) {
    context.threads(1);
    // Registers and memories power up holding noise, as nothing may rely on their being clear.
    context.randReset(2);
    context.randSeed(1);
    return &context;
}

}  // namespace

class Bench {
  public:
    Bench() : core(prepare(context)) {
        core.s_axi_awvalid = core.s_axi_wvalid = core.s_axi_arvalid = 0;
        core.s_axi_bready = core.s_axi_rready = 1;
        core.s_axi_wstrb = 0xF;
        core.aresetn = 0;
        run(4);
        core.aresetn = 1;
    }

    void run(uint32_t cycles) {
        for (; cycles > 0; cycles--) {
            core.aclk = 0;
            core.eval();
            core.aclk = 1;
            core.eval();
        }
    }

    void write(uint32_t address, uint32_t word) {
        core.s_axi_awaddr = address;
        core.s_axi_wdata = word;
        core.s_axi_awvalid = core.s_axi_wvalid = 1;
        await(core.s_axi_wready);
        run(1);
        core.s_axi_awvalid = core.s_axi_wvalid = 0;
    }

    uint32_t read(uint32_t address) {
        core.s_axi_araddr = address;
        core.s_axi_arvalid = 1;
        await(core.s_axi_arready);
        run(1);
        core.s_axi_arvalid = 0;
        return await(core.s_axi_rvalid) ? core.s_axi_rdata : UINT32_MAX;
    }

  private:
    bool await(const uint8_t &signal) {
        for (int cycle = 0; cycle < MOST_CYCLES && !signal; cycle++) run(1);
        return signal;
    }

    VerilatedContext context;
    Vregcam_core core;
};

extern "C" {

Bench *regcam_open() { return new Bench; }

void regcam_close(Bench *bench) { delete bench; }

void regcam_run(Bench *bench, uint32_t cycles) { bench->run(cycles); }

void regcam_write(Bench *bench, uint32_t address, const uint32_t *words, size_t count) {
    for (size_t at = 0; at < count; at++) bench->write(address + 4 * at, words[at]);
}

void regcam_read(Bench *bench, uint32_t address, uint32_t *words, size_t count) {
    for (size_t at = 0; at < count; at++) words[at] = bench->read(address + 4 * at);
}
}
