// What torch asks of any accelerator.
#include <ATen/detail/PrivateUse1HooksInterface.h>

#include "sim.h"

namespace sim {
namespace {

struct Hooks final : at::PrivateUse1HooksInterface {
  Hooks() { at::RegisterPrivateUse1HooksInterface(this); }

  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  DeviceIndex deviceCount() const override { return kDevices; }
  DeviceIndex getCurrentDevice() const override { return current_device().index(); }
  bool isPinnedPtr(const void* data) const override { return is_pinned(data); }
  c10::Allocator* getPinnedMemoryAllocator() const override { return pinned_allocator(); }
  at::Generator getNewGenerator(DeviceIndex index) const override { return new_generator(index); }

  const at::Generator& getDefaultGenerator(DeviceIndex index) const override {
    return default_generator(index);
  }

  void resizePrivateUse1Bytes(const c10::Storage& storage, size_t size) const override {
    c10::DeviceGuard guard(storage.device());
    c10::DataPtr resized = device_allocator()->allocate(size);
    if (const size_t kept = std::min(size, storage.nbytes())) {
      std::memcpy(resized.get(), storage.data(), kept);
    }
    storage.set_data_ptr_noswap(std::move(resized));
    storage.set_nbytes(size);
  }
};

const Hooks& hooks = shared<Hooks>();

}  // namespace

// For runtime.py.
TORCH_LIBRARY(sim, library) {
  library.def("device_count", [] { return int64_t{kDevices}; });
  library.def("default_generator", [](int64_t index) { return default_generator(index); });
}

}  // namespace sim
