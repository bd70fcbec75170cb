// The current device and stream of each thread, and events.
#include <atomic>
#include <chrono>

#include "sim.h"

namespace sim {
namespace {

thread_local DeviceIndex device_index = 0;
thread_local std::array<c10::StreamId, kDevices> stream_ids{};

struct Event {
  Clock clock;
  std::chrono::steady_clock::time_point time;
  int step;
  bool was_asked;
};

Device resolved(Device device) { return device.has_index() ? device : current_device(); }

Event& as_event(void* event) { return *static_cast<Event*>(event); }

struct Runtime final : c10::impl::DeviceGuardImplInterface {
  c10::DeviceType type() const override { return kType; }
  DeviceIndex deviceCount() const noexcept override { return kDevices; }
  Device getDevice() const override { return current_device(); }

  void setDevice(Device device) const override {
    TORCH_CHECK(device.index() < kDevices, "invalid device ordinal: ", device);
    uncheckedSetDevice(device);
  }

  void uncheckedSetDevice(Device device) const noexcept override {
    device_index = resolved(device).index();
  }

  Device exchangeDevice(Device device) const override {
    const Device before = current_device();
    setDevice(device);
    return before;
  }

  Stream getStream(Device device) const override { return current_stream(device); }
  Stream getNewStream(Device device, int) const override { return pooled_stream(device); }

  Stream getDefaultStream(Device device) const override {
    return Stream(Stream::DEFAULT, resolved(device));
  }

  Stream getStreamFromGlobalPool(Device device, bool) const override {
    return pooled_stream(device);
  }

  Stream exchangeStream(Stream stream) const override {
    const Stream before = current_stream(stream.device());
    stream_ids[stream.device_index()] = stream.id();
    return before;
  }

  bool queryStream(const Stream& stream) const override {
    host_learns(clock_of(stream));
    return true;
  }

  void synchronizeStream(const Stream& stream) const override { host_waits(stream, "a stream"); }

  void synchronizeDevice(DeviceIndex index) const override {
    const Device device = resolved(Device(kType, index));
    for (int id = 0; id < kStreams; ++id) host_learns(clock_of(Stream(Stream::UNSAFE, device, id)));
    report("sync", "the device");
  }

  void recordDataPtrOnStream(const c10::DataPtr& pointer, const Stream& stream) const override {
    record_stream(pointer, stream);
  }

  void record(void** event, const Stream& stream, DeviceIndex index,
              c10::EventFlag) const override {
    TORCH_CHECK(index == -1 || index == stream.device_index(), "the event is another device's");
    if (!*event) *event = new Event;
    as_event(*event) = {clock_of(stream), std::chrono::steady_clock::now(), current_step(), false};
  }

  void destroyEvent(void* event, DeviceIndex) const noexcept override {
    delete static_cast<Event*>(event);
  }

  void block(void* event, const Stream& stream) const override {
    if (event) stream_waits(stream, as_event(event).clock);
  }

  // A GPU lags behind its host, but not for ever. So the first answer is no, and the second yes.
  bool queryEvent(void* event) const override {
    if (!event) return true;
    if (std::exchange(as_event(event).was_asked, true)) host_learns(as_event(event).clock);
    return host_knows(as_event(event).clock);
  }

  void synchronizeEvent(void* event) const override {
    if (!event) return;
    host_learns(as_event(event).clock);
    report("event", "an event", current_step() - as_event(event).step);
  }

  double elapsedTime(void* start, void* end, DeviceIndex) const override {
    TORCH_CHECK(host_knows(as_event(start).clock) && host_knows(as_event(end).clock),
                "Both events must be completed before calculating elapsed time.");
    const auto between = as_event(end).time - as_event(start).time;
    return std::chrono::duration<double, std::milli>(between).count();
  }
};

C10_REGISTER_GUARD_IMPL(PrivateUse1, Runtime);

}  // namespace

Device current_device() { return Device(kType, device_index); }

Stream current_stream(Device device) {
  return Stream(Stream::UNSAFE, resolved(device), stream_ids.at(resolved(device).index()));
}

// They come round again, as CUDA's do.
Stream pooled_stream(Device device) {
  static std::atomic<uint32_t> taken{0};
  return Stream(Stream::UNSAFE, resolved(device), 1 + taken++ % (kStreams - 1));
}

}  // namespace sim
