"""Which operations a stored tape may hold: only those known to compute tensors from tensors.

A tape holds whatever a user's prior or support was computed with, so the list covers ATen's dense and sparse
arithmetic. It leaves out whatever touches files, prints, rebinds or resizes memory, or belongs to one vendor's library.
Functions such as ``matmul`` are absent because torch splits them into others before they are recorded.
"""

import re

import torch

from ..tapes.tape import resolve

#: Beside these, every operation that torch itself tags as pointwise is allowed.
_NAMES = {
    "creation": """
        arange bartlett_window blackman_window complex _efficientzerotensor empty empty_like empty_permuted
        empty_strided eye fill full full_like hamming_window hann_window kaiser_window lift lift_fresh linspace logspace
        new_empty new_empty_strided new_full new_ones new_zeros _new_zeros_with_same_feature_meta ones ones_like polar
        range scalar_tensor tril_indices triu_indices zero zeros zeros_like
    """,
    "views and copies": """
        alias as_strided block_diag cat channel_shuffle _chunk_cat clone col2im _conj constant_pad_nd copy detach
        diag_embed diagonal expand flip im2col _lazy_clone narrow _neg_view permute pixel_shuffle pixel_unshuffle repeat
        repeat_interleave reshape _reshape _reshape_alias roll rot90 select slice slice_inverse split split_with_sizes
        squeeze stack _stack t _to transpose tril triu unbind unfold unsafe_split unsafe_split_with_sizes _unsafe_view
        unsqueeze view view_as_complex view_as_real
    """,
    "indexing": """
        as_strided_scatter bucketize diagonal_scatter embedding embedding_dense embedding_renorm _embedding_bag
        _embedding_bag_dense _embedding_bag_forward_only gather index index_add index_copy index_fill index_put
        _index_put_impl index_reduce index_select isin masked_fill masked_scatter masked_select nonzero nonzero_static
        put scatter scatter_add scatter_reduce searchsorted segment_reduce select_scatter slice_scatter take where
    """,
    "reductions, scans and sorting": """
        all amax amin aminmax any argmax argmin bincount count_nonzero cummax _cummax_helper cummin _cummin_helper
        cumprod cumsum dist histc histogram _is_all_true _is_any_true kthvalue logcumsumexp _logcumsumexp logsumexp max
        mean median min mode nanmedian nansum norm prod renorm sort std std_mean sum topk trace _unique _unique2
        unique_consecutive unique_dim unique_dim_consecutive var var_mean
    """,
    "linear algebra": """
        addbmm addmm addmv addr baddbmm bmm _cdist cholesky cholesky_inverse cholesky_solve _cholesky_solve_helper
        _compute_linear_combination dot _euclidean_dist geqrf lu_unpack mm mv ormqr _pdist triangular_solve _trilinear
        vdot
    """,
    "networks": """
        affine_grid_generator binary_cross_entropy binary_cross_entropy_with_logits _batch_norm_no_update convolution
        _convolution conv_tbc elu floor_divide glu grid_sampler_2d grid_sampler_3d hardshrink hardsigmoid hardswish
        hardtanh huber_loss leaky_relu linear log_sigmoid log_softmax _log_softmax _masked_softmax mish mse_loss
        native_batch_norm _native_batch_norm_legit _native_batch_norm_legit_no_training native_group_norm
        native_layer_norm _native_multi_head_attention nll_loss nll_loss2d _prelu_kernel _safe_softmax
        _scaled_dot_product_efficient_attention _scaled_dot_product_flash_attention
        _scaled_dot_product_flash_attention_for_cpu smooth_l1_loss soft_margin_loss softmax _softmax softplus softshrink
        _transformer_encoder_layer_fwd _weight_norm_interface
    """,
    "sparse tensors": """
        ccol_indices _coalesce _coalesced col_indices crow_indices hspmm indices _indices row_indices _sparse_addmm
        _sparse_coo_tensor_with_dims_and_tensors sparse_mask _sparse_sparse_matmul _sparse_sum _to_dense _to_sparse
        _to_sparse_csc _to_sparse_csr values _values
    """,
    "random draws": """
        bernoulli binomial cauchy exponential geometric log_normal multinomial native_dropout normal poisson rand
        rand_like randint randint_like randn randn_like random randperm rrelu_with_noise _sample_dirichlet
        _standard_gamma uniform
    """,
    "assertions": "_assert_async _assert_tensor_metadata",
}
_ALLOWED = frozenset(name for names in _NAMES.values() for name in names.split())
#: Families in which every member is a mathematical function.
_FAMILIES = re.compile(r"_?(linalg|special|fft|upsample|(adaptive_)?(avg|max))_\w+|(reflection|replication)_pad\dd")
#: What marks an operation's form in place, its copying or functional form, and its derivative.
_VARIANT = re.compile(r"(_copy|_functional|_forward|_backward|_backward_data)?_?$")


def require_pure(op: str) -> None:
    """Refuse an operation, named as in ``"aten.add.Tensor"``, that is not known to be plain arithmetic."""
    if not is_pure(op):
        raise ValueError(f"The stored guide uses the operation {op!r}, which is not plain tensor arithmetic.")


def is_pure(op: str) -> bool:
    parts = re.fullmatch(r"aten\.(\w+)\.\w+", op)
    if parts is None:
        return False
    try:
        tags = resolve(op).tags
    except AttributeError:
        return False
    name = parts[1]
    stems = {name.removesuffix("_"), _VARIANT.sub("", name, count=1)}
    return torch.Tag.pointwise in tags or not _ALLOWED.isdisjoint(stems) or any(map(_FAMILIES.fullmatch, stems))
