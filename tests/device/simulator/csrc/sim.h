// What the parts of the simulated device need of each other.
#pragma once

#include <ATen/core/Generator.h>
#include <ATen/core/Tensor.h>
#include <c10/core/DeviceGuard.h>
#include <c10/core/StreamGuard.h>
#include <torch/library.h>

#include <array>
#include <map>
#include <mutex>
#include <set>

namespace sim {

using at::Tensor;
using c10::Device;
using c10::DeviceIndex;
using c10::IValue;
using c10::Stream;
using Tensors = std::vector<Tensor>;

constexpr auto kType = c10::DeviceType::PrivateUse1;
constexpr int kDevices = 8;
constexpr int kStreams = 65;  // a device's default one, and its pool

// Threads outlive main(), so shared state is never destroyed.
template <class T>
T& shared() {
  static T* value = new T;
  return *value;
}

// reports.cpp
bool is_watched();
int current_step();
bool report(const char* kind, const std::string& detail, int steps_back = 0);

// order.cpp
using Clock = std::array<uint32_t, kDevices * kStreams>;  // how far each stream has surely come

struct Use {
  int stream;
  size_t start, stop;  // in bytes
  bool writes;
  auto operator<=>(const Use&) const = default;
};

struct Launch {
  uint32_t tick;
  std::string name;
};

// One allocation. Its stream may hand it out again as soon as it is freed.
struct Block {
  void* data;
  size_t size;
  Stream owner;
  std::map<Use, Launch> uses;
  std::set<int> recorded;  // the streams that record_stream has made it wait for
};

Clock clock_of(Stream stream);
void stream_waits(Stream stream, const Clock& clock);
void host_learns(const Clock& clock);
bool host_knows(const Clock& clock);
void host_waits(Stream stream, const std::string& why);
void launch(Stream stream, const std::string& name, const Tensors& read, const Tensors& written);
void download_later(Stream stream, const Tensor& values, const Tensor& target);
void note_allocated(Block& block);
void note_recorded(Block& block, Stream stream);
void note_freed(const Block& block);

// streams.cpp
Device current_device();
Stream current_stream(Device device);
Stream pooled_stream(Device device);

// memory.cpp
Block* block_of(const c10::DataPtr& pointer);
c10::Allocator* device_allocator();
c10::Allocator* pinned_allocator();
bool is_pinned(const void* data);
void record_stream(const c10::DataPtr& pointer, Stream stream);
Tensor on_host(const Tensor& tensor);

// generator.cpp
at::Generator new_generator(DeviceIndex index);
const at::Generator& default_generator(DeviceIndex index);
at::Generator host_generator(const at::Generator& generator);

// `value` with `change` applied to each tensor in it, however deep in lists.
template <class Change>
IValue map_tensors(const IValue& value, const Change& change) {
  if (value.isTensor()) {
    return value.toTensor().defined() ? IValue(change(value.toTensor())) : value;
  }
  if (!value.isList()) return value;
  auto list = value.toList().copy();
  for (size_t i = 0; i < list.size(); ++i) list.set(i, map_tensors(list.get(i), change));
  return list;
}

template <c10::BoxedKernel::BoxedKernelFunction* kernel>
torch::CppFunction boxed() {
  return torch::CppFunction::makeFromBoxedFunction<kernel>();
}

}  // namespace sim
