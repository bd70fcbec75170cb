// CUDA's autocast, for the operators that common models use.
#include <ATen/core/dispatch/Dispatcher.h>

#include "sim.h"

// From ATen/autocast_mode.h, which would bring in all of ATen and slow the build.
namespace at::autocast {
TORCH_API ScalarType get_autocast_dtype(DeviceType device_type);
TORCH_API Tensor cached_cast(ScalarType to_type, const Tensor& arg, DeviceType device_type);
}  // namespace at::autocast

namespace sim {
namespace {

template <bool narrows>
void cast_and_call(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  c10::impl::ExcludeDispatchKeyGuard once(c10::DispatchKey::AutocastPrivateUse1);
  const auto dtype = narrows ? at::autocast::get_autocast_dtype(kType) : at::kFloat;
  for (auto value = stack->end() - op.schema().arguments().size(); value != stack->end(); ++value) {
    *value = map_tensors(*value, [&](const Tensor& tensor) {
      return at::autocast::cached_cast(dtype, tensor, kType);
    });
  }
  op.callBoxed(stack);
}

}  // namespace

TORCH_LIBRARY_IMPL(_, AutocastPrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFallthrough());
}

TORCH_LIBRARY_IMPL(aten, AutocastPrivateUse1, library) {
  for (const char* name : {"linear", "matmul", "mm", "bmm", "addmm", "baddbmm", "einsum", "conv1d",
                           "conv2d", "conv3d", "convolution", "scaled_dot_product_attention"}) {
    library.impl(name, boxed<cast_and_call<true>>());
  }
  for (const char* name :
       {"layer_norm", "group_norm", "softmax.int", "log_softmax.int", "nll_loss", "mse_loss",
        "l1_loss", "binary_cross_entropy_with_logits", "exp", "log", "pow.Tensor_Scalar", "sum",
        "sum.dim_IntList", "cumsum"}) {
    library.impl(name, boxed<cast_and_call<false>>());
  }
}

}  // namespace sim
