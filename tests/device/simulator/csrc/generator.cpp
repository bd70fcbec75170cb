// Random numbers. A device's generator has its own state, and other numbers than a CPU's.
#include <ATen/CPUGeneratorImpl.h>

#include "sim.h"

namespace sim {
namespace {

constexpr uint64_t kSalt = 0x9e3779b9;

struct Generator final : c10::GeneratorImpl {
  at::Generator host = at::detail::createCPUGenerator(c10::default_rng_seed_val ^ kSalt);

  explicit Generator(Device device)
      : GeneratorImpl(device, c10::DispatchKeySet(c10::DispatchKey::PrivateUse1)) {}

  void set_current_seed(uint64_t seed) override { host.set_current_seed(seed ^ kSalt); }
  uint64_t current_seed() const override { return host.current_seed() ^ kSalt; }
  uint64_t seed() override { return host.seed() ^ kSalt; }
  void set_offset(uint64_t offset) override { host.set_offset(offset); }
  uint64_t get_offset() const override { return host.get_offset(); }

  void set_state(const c10::TensorImpl& state) override {
    host.unsafeGetGeneratorImpl()->set_state(state);
  }

  c10::intrusive_ptr<c10::TensorImpl> get_state() const override {
    return host.unsafeGetGeneratorImpl()->get_state();
  }

  Generator* clone_impl() const override {
    auto* twin = new Generator(device());
    twin->host = host.clone();
    return twin;
  }
};

struct Defaults {
  std::vector<at::Generator> generators;

  Defaults() {
    for (int index = 0; index < kDevices; ++index) generators.push_back(new_generator(index));
  }
};

}  // namespace

at::Generator new_generator(DeviceIndex index) {
  return at::make_generator<Generator>(index < 0 ? current_device() : Device(kType, index));
}

const at::Generator& default_generator(DeviceIndex index) {
  return shared<Defaults>().generators.at(index < 0 ? current_device().index() : index);
}

at::Generator host_generator(const at::Generator& generator) {
  TORCH_CHECK(generator.device().type() == kType,
              "Expected a 'sim' device type for generator but found '", generator.device(), "'");
  return generator.get<Generator>()->host;
}

}  // namespace sim
