// Collectives under NCCL's rules, carried out by gloo.
//
// The bytes have moved when a call returns. But an asynchronous one counts as launched on its
// group's own stream, which any other must wait for.
#include <ATen/core/dispatch/Dispatcher.h>

#include <torch/csrc/distributed/c10d/ProcessGroup.hpp>

#include "sim.h"

namespace sim {
namespace {

class Work final : public c10d::Work {
 public:
  Work(Stream stream, Tensors used, const Tensors& results)
      : stream_(stream), done_(clock_of(stream)), held_(std::move(used)),
        future_(c10::make_intrusive<c10::ivalue::Future>(c10::ListType::ofTensors(),
                                                         std::vector{stream.device()})) {
    c10::StreamGuard guard(stream);
    future_->markCompleted(results);
  }

  // NCCL's watchdog keeps the tensors of a collective that nobody waits for until it has ended.
  ~Work() override {
    for (const auto& tensor : held_) record_stream(tensor.storage().data_ptr(), stream_);
  }

  // It is the current stream that waits, and whichever that is, the tensors are let go.
  bool wait(std::chrono::milliseconds) override {
    stream_waits(current_stream(stream_.device()), done_);
    held_.clear();
    return true;
  }

  bool isCompleted() override {
    host_learns(done_);
    return true;
  }

  c10::intrusive_ptr<c10::ivalue::Future> getFuture() override { return future_; }
  Tensors result() override { return future_->constValue().toTensorVector(); }

 private:
  const Stream stream_;
  const Clock done_;
  Tensors held_;
  c10::intrusive_ptr<c10::ivalue::Future> future_;
};

struct Communicators {
  std::mutex mutex;
  std::optional<Device> device;
  std::map<const c10d::Backend*, Stream> streams;

  // A rank that strays from its device lands on another's, where NCCL fails or hangs.
  Stream stream_for(const c10d::Backend* backend, Device used) {
    std::lock_guard lock(mutex);
    device = device.value_or(used);
    TORCH_CHECK(used == *device, "Duplicate GPU detected: collectives on ", *device, " and ", used);
    if (!streams.contains(backend)) streams.emplace(backend, pooled_stream(used));
    return streams.at(backend);
  }
};

// A group that gives the CPU's tensors to the gloo behind the device's.
IValue group_on_host(const c10::intrusive_ptr<c10d::Backend>& gloo) {
  auto group = c10::make_intrusive<c10d::ProcessGroup>(gloo->getRank(), gloo->getSize());
  group->setBackend(at::kCPU, c10d::ProcessGroup::BackendType::GLOO, gloo);
  return group;
}

void check_as_nccl(const Tensor& tensor, const std::string& name) {
  TORCH_CHECK(tensor.device().type() == kType, name, " was given a tensor on ", tensor.device());
  TORCH_CHECK(tensor.is_non_overlapping_and_dense(), name, ": tensors must be contiguous");
  const auto dtype = tensor.scalar_type();
  TORCH_CHECK(dtype != at::kShort && !c10::isBarebonesUnsignedType(dtype), name, " can't take ",
              dtype);
}

// TORCH_NCCL_NAN_CHECK would abort on it.
bool has_nan(const Tensor& tensor) {
  return tensor.is_floating_point() && on_host(tensor).isnan().any().item<bool>();
}

void communicate(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const c10::FunctionSchema& schema = op.schema();
  const std::string& name = schema.name();
  const auto given = torch::jit::pop(*stack, schema.arguments().size());
  const auto named = [&](const char* argument) { return schema.argumentIndexWithName(argument); };
  const int group = named("process_group").value();
  const auto gloo = given[group].toCustomClass<c10d::ProcessGroup>()->getBackend(kType);
  const bool is_barrier = name == "c10d::barrier";
  const bool takes_any_shape = name.starts_with("c10d::_");  // which gloo's do not
  const bool only_receives =
      name == "c10d::broadcast_" && given[*named("root_rank")].toInt() != gloo->getRank();

  // The tensors come before the group. The first argument is written, and the last is sent.
  Tensors used, sent, written;
  torch::jit::Stack call = given;
  call[group] = group_on_host(gloo);
  for (int i = 0; i < group; ++i) {
    call[i] = map_tensors(given[i], [&](const Tensor& tensor) {
      check_as_nccl(tensor, name);
      used.push_back(tensor);
      if (i == 0) written.push_back(tensor);
      if (i == group - 1 && !only_receives && !is_barrier) sent.push_back(tensor);
      return takes_any_shape ? on_host(tensor).as_strided({tensor.numel()}, {1}) : on_host(tensor);
    });
  }
  const Device device = used.at(0).device();
  Stream stream = current_stream(device);
  if (!is_barrier) {
    const Stream own = shared<Communicators>().stream_for(gloo.get(), device);
    if (!named("async_op") || given[*named("async_op")].toBool()) {
      stream_waits(own, clock_of(stream));
      stream = own;
    }
  }
  if (is_watched() && std::any_of(sent.begin(), sent.end(), has_nan)) report("nan", name);
  const bool only_sends = name == "c10d::broadcast_" && !only_receives;
  launch(stream, name, sent, only_sends ? Tensors() : written);

  try {
    op.redispatchBoxed(c10::DispatchKeySet(c10::DispatchKey::CPU), &call);
    call.back().toCustomClass<c10d::Work>()->wait();
  } catch (...) {
    new Tensors(used);  // for ever, since gloo's threads may yet write to them
    throw;
  }
  if (is_barrier) host_waits(stream, name);
  if (call.size() == 2) stack->push_back(given[0]);
  c10::intrusive_ptr<c10d::Work> work = c10::make_intrusive<Work>(stream, used, written);
  stack->emplace_back(std::move(work));
}

struct Silence final : c10::WarningHandler {
  void process(const c10::Warning&) override {}
};

}  // namespace

TORCH_LIBRARY_IMPL(c10d, PrivateUse1, library) {
  c10::WarningUtils::WarningHandlerGuard replacing_torchs_own(&shared<Silence>());
  for (const char* name :
       {"allreduce_", "allreduce_coalesced_", "broadcast_", "reduce_", "gather_", "scatter_",
        "allgather_", "_allgather_base_", "allgather_into_tensor_coalesced_", "reduce_scatter_",
        "_reduce_scatter_base_", "reduce_scatter_tensor_coalesced_", "alltoall_base_", "barrier"}) {
    library.impl(name, boxed<communicate>());
  }
}

}  // namespace sim
