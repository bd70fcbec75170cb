// Every operator, as the CPU's kernel on the same bytes, under CUDA's rules for mixing devices
// and for making the host wait.
#include <ATen/EmptyTensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/empty_like.h>

#include "sim.h"

namespace sim {
namespace {

const c10::DispatchKeySet kOnDevice(c10::DispatchKey::PrivateUse1), kOnHost(c10::DispatchKey::CPU);

Tensor empty(at::IntArrayRef sizes, std::optional<at::ScalarType> dtype, std::optional<at::Layout>,
             std::optional<Device> device, std::optional<bool>,
             std::optional<at::MemoryFormat> format) {
  c10::OptionalDeviceGuard guard(device);
  return at::detail::empty_generic(sizes, device_allocator(), kOnDevice,
                                   c10::dtype_or_default(dtype), format);
}

Tensor empty_strided(at::IntArrayRef sizes, at::IntArrayRef strides,
                     std::optional<at::ScalarType> dtype, std::optional<at::Layout>,
                     std::optional<Device> device, std::optional<bool>) {
  c10::OptionalDeviceGuard guard(device);
  return at::detail::empty_strided_generic(sizes, strides, device_allocator(), kOnDevice,
                                           c10::dtype_or_default(dtype));
}

Tensor copy_from(const Tensor& source, const Tensor& target, bool non_blocking) {
  if (target.numel() == 0) return target;
  const Stream stream = current_stream((target.is_cpu() ? source : target).device());
  launch(stream, "aten::copy_", {source}, {target});
  if (target.is_cpu() && non_blocking && is_pinned(target.storage().data())) {
    download_later(stream, on_host(source), target);
    return target;
  }
  if (target.is_cpu()) host_waits(stream, "a copy to the host");
  if (source.is_cpu() && !non_blocking) host_waits(stream, "a copy from the host");
  on_host(target).copy_(on_host(source));
  return target;
}

// The CPU's kernel has no argument for a generator, and would draw from the CPU's.
std::tuple<Tensor, Tensor> dropout(const Tensor& input, double rate, std::optional<bool> train) {
  const double kept = train.value_or(true) ? 1 - rate : 1;
  const Tensor mask = at::empty_like(input, at::kBool).bernoulli_(kept);
  return {input.mul(mask).mul_(kept == 0 ? 0 : 1 / kept), mask};
}

void record_tensor(Tensor& tensor, Stream stream) {
  record_stream(tensor.storage().data_ptr(), stream);
}

// For views and the like, whose CPU kernels take any device's tensor as it is.
void relabel(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const size_t count = op.schema().arguments().size();
  c10::DeviceGuard guard(torch::jit::peek(*stack, 0, count).toTensor().device());
  op.redispatchBoxed(kOnHost, stack);
}

bool is_written(const c10::Argument& argument) {
  return argument.alias_info() && argument.alias_info()->isWrite();
}

// One call of an operator, carried over to the host and back.
class Call {
 public:
  Call(const c10::OperatorHandle& op, std::vector<IValue> given)
      : op_(op), schema_(op.schema()), given_(std::move(given)) {}

  torch::jit::Stack run() {
    torch::jit::Stack stack;
    for (size_t i = 0; i < given_.size(); ++i) stack.push_back(argument_on_host(i));
    TORCH_CHECK(!has_host_tensor_, "Expected all tensors to be on the same device, but found ",
                *device_, " and cpu in ", schema_.name());
    c10::DeviceGuard guard(device_.value_or(current_device()));
    swap_generators(stack);
    const auto held = stack;  // torch 2.9 drops the arguments before it returns a tuple of them
    op_.redispatchBoxed(kOnHost, &stack);
    for (const auto& [tensor, grown] : unsized_) {
      on_host(tensor.resize_(grown.sizes())).copy_(grown);
    }
    for (size_t i = 0; i < stack.size(); ++i) stack[i] = result_on_device(i, stack[i]);
    const Stream stream = current_stream(current_device());
    launch(stream, schema_.name(), read_, written_);
    if (needs_values()) host_waits(stream, schema_.name());
    return stack;
  }

 private:
  IValue argument_on_host(size_t position) {
    const c10::Argument& argument = schema_.arguments()[position];
    const IValue& value = given_[position];
    if (value.isDevice()) {
      device_ = device_.value_or(value.toDevice());
      return Device(at::kCPU);
    }
    const bool writes = is_written(argument);
    const bool indexes = argument.name() == "indices" && value.isList();
    return map_tensors(value, [&](const Tensor& tensor) {
      has_slow_index_ |= indexes && (tensor.is_cpu() || tensor.scalar_type() == at::kBool);
      if (tensor.is_cpu()) {
        has_host_tensor_ |= !indexes && (tensor.dim() > 0 || writes);
        return tensor;
      }
      TORCH_CHECK(device_.value_or(tensor.device()) == tensor.device(),
                  "Expected all tensors to be on the same device, but found ", *device_, " and ",
                  tensor.device(), " in ", schema_.name());
      device_ = tensor.device();
      (writes ? written_ : read_).push_back(tensor);
      if (!writes || tensor.numel()) return on_host(tensor);
      const Tensor growing = at::empty(tensor.sizes(), tensor.options().device(at::kCPU));
      return unsized_.emplace_back(tensor, growing).second;
    });
  }

  void swap_generators(torch::jit::Stack& stack) const {
    for (size_t i = 0; i < stack.size(); ++i) {
      if (schema_.arguments()[i].name() != "generator") continue;
      const bool is_given = stack[i].isGenerator() && stack[i].toGenerator().defined();
      stack[i] = host_generator(is_given ? stack[i].toGenerator() : default_generator(-1));
    }
  }

  IValue result_on_device(size_t position, const IValue& result) {
    if (const auto* alias = schema_.returns()[position].alias_info()) {
      for (size_t i = 0; i < given_.size(); ++i) {
        const auto* candidate = schema_.arguments()[i].alias_info();
        if (candidate && *candidate == *alias) return given_[i];
      }
    }
    return map_tensors(result, [&](const Tensor& values) {
      const Tensor made =
          empty_strided(values.sizes(), values.strides(), values.scalar_type(), {}, {}, {});
      on_host(made).copy_(values);
      return written_.emplace_back(made);
    });
  }

  // Whether CUDA's kernel would have the host read the device's values.
  bool needs_values() const {
    static const std::set<std::string> reading = {
        "aten::_local_scalar_dense", "aten::equal", "aten::nonzero", "aten::masked_select",
        "aten::_unique2", "aten::unique_dim", "aten::unique_consecutive", "aten::bincount",
        "aten::repeat_interleave", "aten::nanmedian"};
    return has_slow_index_ || reading.contains(schema_.name());
  }

  const c10::OperatorHandle& op_;
  const c10::FunctionSchema& schema_;
  const std::vector<IValue> given_;
  std::optional<Device> device_;
  bool has_host_tensor_ = false, has_slow_index_ = false;
  Tensors read_, written_;
  std::vector<std::pair<Tensor, Tensor>> unsized_;  // empty outputs, which the kernel will resize
};

void compute(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const auto& returns = op.schema().returns();
  if (!returns.empty() && returns[0].alias_info() && !is_written(returns[0])) {
    return relabel(op, stack);
  }
  for (auto& result : Call(op, torch::jit::pop(*stack, op.schema().arguments().size())).run()) {
    stack->push_back(std::move(result));
  }
}

}  // namespace

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) { library.fallback(boxed<compute>()); }

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  library.impl("_copy_from", copy_from);
  library.impl("native_dropout", dropout);
  library.impl("record_stream", record_tensor);
  for (const char* name : {"resize_", "is_set_to", "set_.source_Tensor", "set_.source_Storage",
                           "set_.source_Storage_storage_offset"}) {
    library.impl(name, boxed<relabel>());
  }
  // These have a kernel for all devices, which would be taken before the fallback.
  for (const char* name : {"convolution", "convolution_backward", "native_layer_norm",
                           "native_group_norm", "mse_loss", "smooth_l1_loss"}) {
    library.impl(name, boxed<compute>());
  }
}

}  // namespace sim
