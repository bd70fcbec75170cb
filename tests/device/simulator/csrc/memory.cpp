// The device's memory, which is the host's, counted and limited. Also pinned memory.
#include <c10/core/CachingDeviceAllocator.h>
#include <c10/core/impl/alloc_cpu.h>

#include "sim.h"

namespace sim {
namespace {

struct Memory final : c10::DeviceAllocator {
  std::mutex mutex;
  std::array<c10::CachingAllocator::Stat, kDevices> bytes;
  int64_t limit = INT64_MAX;

  c10::DataPtr allocate(size_t size) override {
    const Device device = current_device();
    if (size == 0) return {nullptr, device};
    {
      std::lock_guard lock(mutex);
      TORCH_CHECK_WITH(OutOfMemoryError, int64_t(size) <= limit - bytes[device.index()].current,
                       "sim out of memory. Tried to allocate ", size, " bytes");
      bytes[device.index()].increase(size);
    }
    auto* block = new Block{c10::alloc_cpu(size), size, current_stream(device)};
    std::memset(block->data, 0xff, size);  // NaN, for whoever reads it before it is written
    note_allocated(*block);
    return {block->data, block, release, device};
  }

  static void release(void* context) {
    std::unique_ptr<Block> block(static_cast<Block*>(context));
    note_freed(*block);
    c10::free_cpu(block->data);
    std::lock_guard lock(shared<Memory>().mutex);
    shared<Memory>().bytes[block->owner.device_index()].decrease(block->size);
  }

  void copy_data(void* to, const void* from, size_t size) const override {
    default_copy_data(to, from, size);
  }

  bool initialized() override { return true; }
  void emptyCache(c10::MempoolId_t) override {}  // nothing is cached

  void recordStream(const c10::DataPtr& pointer, Stream stream) override {
    record_stream(pointer, stream);
  }

  c10::CachingDeviceAllocator::DeviceStats getDeviceStats(DeviceIndex index) override {
    std::lock_guard lock(mutex);
    c10::CachingDeviceAllocator::DeviceStats stats;
    stats.allocated_bytes[0] = stats.reserved_bytes[0] = bytes.at(index);
    return stats;
  }

  void resetAccumulatedStats(DeviceIndex index) override {
    std::lock_guard lock(mutex);
    bytes.at(index).reset_accumulated();
  }

  void resetPeakStats(DeviceIndex index) override {
    std::lock_guard lock(mutex);
    bytes.at(index).reset_peak();
  }
};

struct Pinned final : c10::Allocator {
  std::mutex mutex;
  std::set<const void*> live;

  c10::DataPtr allocate(size_t size) override {
    void* data = c10::alloc_cpu(size);
    std::lock_guard lock(mutex);
    if (data) live.insert(data);
    return {data, data, release, at::kCPU};
  }

  static void release(void* data) {
    std::lock_guard lock(shared<Pinned>().mutex);
    shared<Pinned>().live.erase(data);
    c10::free_cpu(data);
  }

  void copy_data(void* to, const void* from, size_t size) const override {
    default_copy_data(to, from, size);
  }
};

REGISTER_ALLOCATOR(kType, &shared<Memory>())

}  // namespace

c10::Allocator* device_allocator() { return &shared<Memory>(); }
c10::Allocator* pinned_allocator() { return &shared<Pinned>(); }

Block* block_of(const c10::DataPtr& pointer) {
  return pointer.cast_context<Block>(Memory::release);
}

bool is_pinned(const void* data) {
  std::lock_guard lock(shared<Pinned>().mutex);
  return shared<Pinned>().live.contains(data);
}

void record_stream(const c10::DataPtr& pointer, Stream stream) {
  if (Block* block = block_of(pointer)) note_recorded(*block, stream);
}

// The same bytes as a CPU tensor. It does not keep them alive, so it never delays a free.
Tensor on_host(const Tensor& tensor) {
  const c10::Storage& storage = tensor.storage();
  TORCH_CHECK(storage.data() || !tensor.numel(), "a tensor on sim has had its memory freed");
  c10::Storage same({}, storage.nbytes(), c10::DataPtr(storage.mutable_data(), at::kCPU));
  Tensor alias = at::detail::make_tensor<c10::TensorImpl>(
      std::move(same), c10::DispatchKeySet(c10::DispatchKey::CPU), tensor.dtype());
  alias.unsafeGetTensorImpl()->set_sizes_and_strides(tensor.sizes(), tensor.strides(),
                                                     tensor.storage_offset());
  alias._set_conj(tensor.is_conj());
  alias._set_neg(tensor.is_neg());
  return alias;
}

extern "C" void sim_limit_memory(int64_t bytes) {
  std::lock_guard lock(shared<Memory>().mutex);
  shared<Memory>().limit = bytes;
}

}  // namespace sim
