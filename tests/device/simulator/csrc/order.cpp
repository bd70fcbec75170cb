// Whether the work would have been in order on a GPU.
//
// Every kernel runs at once, so its result is right. But each stream counts its launches, and
// learns of another's only by waiting. To touch memory without knowing of its last use is a race.
#include <ATen/ops/empty_like.h>

#include "sim.h"

namespace sim {
namespace {

struct Download {
  int stream;
  uint32_t tick;
  Tensor values, target;
};

struct Order {
  std::mutex mutex;
  std::array<Clock, kDevices * kStreams> streams{};
  Clock host{};
  std::map<int, std::vector<std::pair<int, Launch>>> freed_early;  // by the owning stream
  std::vector<Download> downloads;

  // What the host has seen finish is before all that it launches afterwards.
  bool knows(int stream, int other, uint32_t tick) const {
    return std::max(streams[stream][other], host[other]) >= tick;
  }
};

int number(Stream stream) { return stream.device_index() * kStreams + stream.id(); }

void merge(Clock& into, const Clock& from) {
  for (size_t i = 0; i < into.size(); ++i) into[i] = std::max(into[i], from[i]);
}

Use use_of(const Tensor& tensor, int stream, bool writes) {
  size_t first = tensor.storage_offset(), last = first;
  for (int64_t d = 0; d < tensor.dim(); ++d) last += (tensor.size(d) - 1) * tensor.stride(d);
  return {stream, first * tensor.itemsize(), (last + 1) * tensor.itemsize(), writes};
}

void touch(const Tensor& tensor, int stream, bool writes, const Launch& now,
           std::set<std::string>& races) {
  Block* block = tensor.numel() ? block_of(tensor.storage().data_ptr()) : nullptr;
  if (!block) return;
  const auto& order = shared<Order>();
  const Use use = use_of(tensor, stream, writes);
  std::erase_if(block->uses, [&](const auto& entry) {
    return order.host[entry.first.stream] >= entry.second.tick;
  });
  for (const auto& [earlier, then] : block->uses) {
    const bool overlaps = earlier.start < use.stop && use.start < earlier.stop;
    if (overlaps && (writes || earlier.writes) && !order.knows(stream, earlier.stream, then.tick)) {
      races.insert(now.name + " did not wait for " + then.name);
    }
  }
  block->uses[use] = now;
}

}  // namespace

Clock clock_of(Stream stream) {
  auto& order = shared<Order>();
  std::lock_guard lock(order.mutex);
  return order.streams[number(stream)];
}

void stream_waits(Stream stream, const Clock& clock) {
  auto& order = shared<Order>();
  std::lock_guard lock(order.mutex);
  merge(order.streams[number(stream)], clock);
}

void host_learns(const Clock& clock) {
  auto& order = shared<Order>();
  std::vector<Download> arrived;  // freed after the lock, since that may need the GIL
  std::lock_guard lock(order.mutex);
  merge(order.host, clock);
  std::erase_if(order.downloads, [&](const Download& download) {
    if (order.host[download.stream] < download.tick) return false;
    arrived.push_back(download);
    return true;
  });
  c10::impl::ExcludeDispatchKeyGuard unseen(c10::python_ks);
  for (const auto& download : arrived) on_host(download.target).copy_(download.values);
}

bool host_knows(const Clock& clock) {
  auto& order = shared<Order>();
  std::lock_guard lock(order.mutex);
  return std::equal(clock.begin(), clock.end(), order.host.begin(), std::less_equal());
}

void host_waits(Stream stream, const std::string& why) {
  host_learns(clock_of(stream));
  report("sync", why);
}

void launch(Stream stream, const std::string& name, const Tensors& read, const Tensors& written) {
  auto& order = shared<Order>();
  const int own = number(stream);
  std::set<std::string> races;
  {
    std::lock_guard lock(order.mutex);
    for (const auto& [other, then] : std::exchange(order.freed_early[own], {})) {
      if (!order.knows(own, other, then.tick)) {
        races.insert("memory was freed before its own stream had waited for " + then.name);
      }
    }
    const Launch now{++order.streams[own][own], name};
    for (const auto& tensor : read) touch(tensor, own, false, now, races);
    for (const auto& tensor : written) touch(tensor, own, true, now, races);
  }
  for (const auto& race : races) TORCH_CHECK(report("race", race), "a race on sim: ", race);
}

// Until the host has waited for the copy, it finds rubbish in `target`.
void download_later(Stream stream, const Tensor& values, const Tensor& target) {
  auto& order = shared<Order>();
  const Tensor staged = at::empty_like(target).copy_(values);
  on_host(target).fill_(target.is_floating_point() ? c10::Scalar(NAN) : c10::Scalar(111));
  std::lock_guard lock(order.mutex);
  const int own = number(stream);
  order.downloads.push_back({own, order.streams[own][own], staged, target});
}

// The memory's last tenant may still be in use by anything that its stream has launched.
void note_allocated(Block& block) {
  auto& order = shared<Order>();
  std::lock_guard lock(order.mutex);
  const int own = number(block.owner);
  block.uses[{own, 0, block.size, true}] = {order.streams[own][own], "the allocating stream"};
}

void note_recorded(Block& block, Stream stream) {
  std::lock_guard lock(shared<Order>().mutex);
  block.recorded.insert(number(stream));
}

void note_freed(const Block& block) {
  auto& order = shared<Order>();
  std::lock_guard lock(order.mutex);
  const int own = number(block.owner);
  for (const auto& [use, then] : block.uses) {
    if (!block.recorded.contains(use.stream) && !order.knows(own, use.stream, then.tick)) {
      order.freed_early[own].emplace_back(use.stream, then);
    }
  }
}

}  // namespace sim
