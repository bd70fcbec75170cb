// Telling a test what the device has seen. The other end is watching.py.
#include <atomic>

#include "sim.h"

namespace sim {
namespace {

using Listener = void (*)(const char* kind, const char* detail, int steps_back);
std::atomic<Listener> listener{nullptr};
std::atomic<int> step{0};

}  // namespace

bool is_watched() { return listener != nullptr; }

int current_step() { return step; }

// Says whether anyone heard. The listener takes the GIL, so the caller must hold no lock.
bool report(const char* kind, const std::string& detail, int steps_back) {
  Listener hear = listener;
  if (hear) hear(kind, detail.c_str(), steps_back);
  return hear;
}

extern "C" void sim_listen(Listener hear) { listener = hear; }
extern "C" void sim_next_step() { ++step; }

}  // namespace sim
